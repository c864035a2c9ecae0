"""From equations of motion to a System."""
