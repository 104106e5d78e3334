//! Finds a producer's look-ups of a group's coordinator among a connection's bytes, and spoils their answers.

use std::ops::Range;

const FIND_COORDINATOR_V2: [u8; 4] = [0, 10, 0, 2];
/// Produce and InitProducerId. A producer has several connections, and may ask on any of them.
const PRODUCERS_REQUESTS: [[u8; 2]; 2] = [[0, 0], [0, 22]];
const COORDINATOR_NOT_AVAILABLE: [u8; 2] = [0, 15];

#[derive(Default)]
pub struct CoordinatorLookups {
    is_producers: bool,
    /// The correlation ids of the look-ups.
    asked: Vec<Vec<u8>>,
}

impl CoordinatorLookups {
    pub fn note(&mut self, requests: &[u8]) {
        for request in messages(requests).into_iter().map(|range| &requests[range]) {
            self.is_producers |= PRODUCERS_REQUESTS.iter().any(|key| request.starts_with(key));
            if request.starts_with(&FIND_COORDINATOR_V2) {
                let is_for_group = request.last() == Some(&0);
                self.is_producers |= !is_for_group;
                self.asked.extend(request.get(4..8).filter(|_| is_for_group).map(<[u8]>::to_vec));
            }
        }
    }

    /// Puts an error into each answer to a producer's look-up, and says how many there were.
    pub fn deny(&mut self, answers: &mut [u8]) -> usize {
        let mut denied = 0;
        for range in messages(answers) {
            let answer = &mut answers[range];
            if self.is_producers && answer.len() >= 10 && self.asked.iter().any(|id| answer.starts_with(id)) {
                answer[8..10].copy_from_slice(&COORDINATOR_NOT_AVAILABLE);
                denied += 1;
            }
        }
        denied
    }
}

/// The messages of one read, without their lengths. A small one comes whole, but on a busy machine not alone.
fn messages(bytes: &[u8]) -> Vec<Range<usize>> {
    let (mut all, mut at) = (Vec::new(), 0);
    while let Some(length) = bytes[at..].first_chunk() {
        let start = at + length.len();
        at = bytes.len().min(start + u32::from_be_bytes(*length) as usize);
        all.push(start..at);
    }
    all
}

#[test]
fn a_look_up_is_denied_behind_other_messages_and_only_to_a_producer() {
    let framed = |body: &[u8]| [&(body.len() as u32).to_be_bytes(), body].concat();
    let (metadata, produce) = (framed(&[0, 3, 0, 9, 0, 0, 0, 1]), framed(&[0, 0, 0, 7, 0, 0, 0, 1]));
    let look_up = framed(&[0, 10, 0, 2, 0, 0, 0, 2, b'g', 0]);
    let answer = |id, error| framed(&[0, 0, 0, id, 0, 0, 0, 0, 0, error]);
    for (first, denied, error) in [(metadata, 0, 0), (produce, 1, 15)] {
        let (mut lookups, mut answers) =
            (CoordinatorLookups::default(), [answer(1, 0), answer(2, 0)].concat());
        lookups.note(&[first, look_up.clone()].concat());
        assert_eq!(lookups.deny(&mut answers), denied);
        assert_eq!(answers, [answer(1, 0), answer(2, error)].concat());
    }
}
