"""What only lossy stores need. It loads pydicom, so import it late."""
