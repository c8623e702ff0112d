"""What is known of the areas."""
