"""The SQL store. Only `writer` changes what is true, and only the gate imports it."""
