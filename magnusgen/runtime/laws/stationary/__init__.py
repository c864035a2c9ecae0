"""The long run of constant and periodic systems, from one period's transition."""
