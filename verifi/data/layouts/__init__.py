"""Works out how a user's folder of images or audio is laid out."""
