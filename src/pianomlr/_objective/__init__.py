"""What is minimised: the loss, the penalties and their duals."""
