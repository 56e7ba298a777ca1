"""All that depends on the version of scikit-learn."""
