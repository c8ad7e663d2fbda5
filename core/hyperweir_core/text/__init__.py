"""From bytes to records: JSON, text lines, paths into messages, and MQTT packets."""
