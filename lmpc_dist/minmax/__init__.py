"""The paper's sampled and certified learning, and the min-max controller that both build."""
