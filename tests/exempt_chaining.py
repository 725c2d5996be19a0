EXEMPT = {
    "Chaining": {"test_bits": "It fits continuous densities, and refuses discrete parameters."}
}
