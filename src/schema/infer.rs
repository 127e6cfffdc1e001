//! x
/// x
pub struct Inference;
