"""What forces, path integrals and `until` add: with any of them, a path takes every step."""
