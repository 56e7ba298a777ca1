"""What a fit says about its features: summaries, standard errors and their text."""
