"""MCP: the client of a server, and the proxy that gates one."""
