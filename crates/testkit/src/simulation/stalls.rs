//! Freezes in the middle of a turn, between two looks at Kafka. Other faults come only between turns.

use std::cell::RefCell;
use std::rc::Rc;

/// How many more looks go by, and what happens before the one after them.
type Pending = (usize, Box<dyn FnOnce()>);

#[derive(Clone, Default)]
pub(super) struct Stall(Rc<RefCell<Option<Pending>>>);

impl Stall {
    pub fn set(&self, looks: usize, meanwhile: impl FnOnce() + 'static) {
        self.0.replace(Some((looks, Box::new(meanwhile))));
    }

    pub fn before_look(&self) {
        let due = self.0.borrow_mut().take_if(|(looks_left, _)| {
            let is_due = *looks_left == 0;
            *looks_left = looks_left.saturating_sub(1);
            is_due
        });
        if let Some((_, meanwhile)) = due {
            meanwhile();
        }
    }
}
