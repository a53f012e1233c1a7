"""The heavy loops. `contract` says what each must do, and `dispatch` picks the set that runs."""
