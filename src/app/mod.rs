//! The application trait, the built-in key-value store and the ABCI client.
