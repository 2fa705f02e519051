"""Pictures and volumes in the file formats that `encode` and `decode` convert."""
