"""The recorded pilots of the paper (Chang and Geng), judged by the real gate."""
