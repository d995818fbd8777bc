"""LangGraph and LangChain: the node, the middleware, the plan node and the recovery branch."""
