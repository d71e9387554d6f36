"""The scikit-learn face of admix, model selection and model files."""
