"""The strategies that find x and lambda together: on an exact curve, or along a regularisation path."""
