//! Queries, updates, references and transactions.
