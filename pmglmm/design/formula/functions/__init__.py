"""The functions and operators that an expression in a formula may use."""
