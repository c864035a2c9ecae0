"""What keeps the stored formats of earlier releases loading."""
