"""The forgetting audit: is the leaver gone, and is the model still good?"""
