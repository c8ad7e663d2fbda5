"""What the gateway hears of receivers, operators and other gateways."""
