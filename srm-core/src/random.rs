//! Randomness that a test can make repeatable.

use rand_chacha::ChaCha20Rng;
use rand_chacha::rand_core::{Rng, SeedableRng};

/// The source of randomness that cards, agents and issuers are handed.
pub struct Random {
    generator: ChaCha20Rng,
    /// The process that seeded it from the operating system; `None` if it is repeatable.
    seeded_in: Option<u32>,
}

impl Random {
    /// A generator seeded by the operating system. In the child of a fork it seeds itself anew.
    ///
    /// # Panics
    /// If the operating system has no randomness to give.
    pub fn system() -> Self {
        let mut seed = [0; 32];
        getrandom::fill(&mut seed).expect("the operating system provides randomness");
        Self { generator: ChaCha20Rng::from_seed(seed), seeded_in: Some(std::process::id()) }
    }

    /// A repeatable generator. For tests only: whoever knows the seed knows every key made from it.
    pub fn insecure_seeded(seed: u64) -> Self {
        Self { generator: ChaCha20Rng::seed_from_u64(seed), seeded_in: None }
    }

    /// Overwrites `bytes` with random ones.
    pub fn fill(&mut self, bytes: &mut [u8]) {
        self.generator().fill_bytes(bytes);
    }

    /// So many random bytes.
    pub fn array<const N: usize>(&mut self) -> [u8; N] {
        let mut bytes = [0; N];
        self.fill(&mut bytes);
        bytes
    }

    /// An independent generator, repeatable if this one is.
    #[must_use]
    pub fn fork(&mut self) -> Self {
        let seed = self.array();
        Self { generator: ChaCha20Rng::from_seed(seed), seeded_in: self.seeded_in }
    }

    pub(crate) fn generator(&mut self) -> &mut ChaCha20Rng {
        if self.seeded_in.is_some_and(|process| process != std::process::id()) {
            *self = Self::system();
        }
        &mut self.generator
    }
}

impl std::fmt::Debug for Random {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Random")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_generator_from_another_process_does_not_repeat_that_one() {
        let mut parent = Random::system();
        let mut child = Random { generator: parent.generator.clone(), seeded_in: Some(0) };
        assert_ne!(parent.array::<16>(), child.array());
    }
}
