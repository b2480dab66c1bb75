"""HiGHS, LEMON and Ipopt behind one small interface. Knows no networks of the user's."""
