"""The forecasting methods: :mod:`.base` says what one is, and :mod:`.registry` names them all."""
