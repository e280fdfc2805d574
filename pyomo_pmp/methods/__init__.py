"""The numerical methods: arrays in, arrays out. No Pyomo, no pandas, no printing."""
