"""What the lanes do to find attractors. `running/attractors/` groups the cells afterwards."""
