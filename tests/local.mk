# The test programs, built by make check.
