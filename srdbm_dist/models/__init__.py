"""The super-resolution methods, their networks, and the folder format of a trained model."""
