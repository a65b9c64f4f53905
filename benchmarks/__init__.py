"""Speed, memory and bits, beside baselines from the same run."""
