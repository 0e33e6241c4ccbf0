"""What every fit is: its contract, estimates, covariance and notes, and the list of models."""
