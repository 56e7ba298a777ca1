"""scikit-learn's two classes of logistic regression, on this package's solver."""
