"""The filters, and what is estimated with them. Each is a way of combining rungs."""
