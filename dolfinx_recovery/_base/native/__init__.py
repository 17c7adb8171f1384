"""Compile and call C. The headers here serve every kernel."""
