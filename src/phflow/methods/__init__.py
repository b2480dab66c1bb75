"""`solve` and its methods. driver.py is the way through; table.py says what each method can do."""
