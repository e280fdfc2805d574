"""The paper's method, ICMP: the Mann iteration and its weight rules."""
