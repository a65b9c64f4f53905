"""What differs between the findings of two models, beyond chance."""
