"""What an estimator returns, and all that is done with it: printing, comparing and storing."""
