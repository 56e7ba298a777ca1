"""The parts of a cross-validation: candidates, splits, folds, scorers and the choice."""
