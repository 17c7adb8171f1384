"""A symmetric stress that balances the loads: tractions, their lifting and their correction."""
