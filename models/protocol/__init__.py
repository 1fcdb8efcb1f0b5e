"""What a method is made of: exchanges, the base station that asks for them, and the history that it keeps."""
