//! Four replicas agree on a list of words, over a queue that stands in for the network.

use std::collections::VecDeque;
use std::time::Duration;

use datacube_consensus::*;

/// Accepts each word once.
struct Words {
    members: Members,
    decisions: Vec<Decision>,
}

impl Application for Words {
    fn is_valid(&mut self, word: &Bytes) -> bool {
        !self.decisions.iter().any(|decision| decision.operations.contains(word))
    }

    fn execute(&mut self, words: &[Bytes]) -> Option<Outcome> {
        let fresh = |(at, word)| self.is_valid(word) && !words[..at].contains(word);
        let accepted = words.iter().enumerate().map(fresh).collect();
        Some(Outcome::new(accepted, Bytes::new(), self.members.clone()))
    }

    fn decision(&mut self, height: u64) -> Option<Decision> {
        self.decisions.get(height as usize - 1).cloned()
    }
}

fn main() -> Result<(), Error> {
    let log = LogId([1; 32]);
    let signers: Vec<Signer> = (0..4).map(|secret| Signer::new(log, &[secret; 32])).collect();
    let members = Members::new(signers.iter().map(Signer::key))?;
    let mut nodes = Vec::new();
    for signer in signers {
        let key = signer.key();
        let replica = Replica::new(signer, Timing::default(), Start::Genesis(members.clone()), []);
        nodes.push((key, replica, Words { members: members.clone(), decisions: Vec::new() }));
    }
    nodes[0].1.submit("hello".into())?;

    let (now, mut network) = (Duration::ZERO, VecDeque::new());
    loop {
        for (key, replica, words) in &mut nodes {
            while let Some(action) = replica.poll_action(now, words) {
                match action {
                    Action::Send { to, message } => network.push_back((*key, to, message)),
                    Action::Commit(decision) => words.decisions.push(decision),
                    _ => {} // A replica that must survive a crash also performs Append and Sync.
                }
            }
        }
        let Some((from, to, message)) = network.pop_front() else { break };
        for (_, replica, _) in nodes.iter_mut().filter(|(key, ..)| to.contains(key)) {
            replica.handle_message(from, message.clone());
        }
    }

    for (.., words) in &nodes {
        words.decisions[0].verify(&log, &members)?;
        println!("decided {:?}", words.decisions[0].operations);
    }
    Ok(())
}
