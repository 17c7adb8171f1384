"""The bound in space and time, from the steady one at three times of each step."""
