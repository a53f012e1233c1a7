"""A kernel is a set of the heavy loops. `contract` says what each loop must do, and `dispatch` picks the kernel."""
