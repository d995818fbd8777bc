"""The gate inside LangGraph: the node, the middleware, and the one path that they share."""
