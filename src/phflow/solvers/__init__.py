"""HiGHS, LEMON and Ipopt behind one small interface. They see programs, and never the user's network."""
