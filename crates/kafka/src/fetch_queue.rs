//! Records from librdkafka in batches, which the `rdkafka` crate has no call for.
//!
//! Each partition is forwarded to one queue of our own. The consumer's queue then carries only events, so
//! a step can go on answering its group while it takes no records.

use std::ffi::{CStr, CString, c_void};
use std::ptr;
use std::ptr::NonNull;
use std::thread::Thread;

use rdkafka::bindings as rd;
use rdkafka::error::KafkaError;
use rdkafka::types::RDKafkaRespErr as Code;
use tidemark_core::EventTime;
use tidemark_engine::failure::Result;
use tidemark_engine::log::Take;
use tidemark_engine::records::{Fetched, NULL_VALUE, Offset, Partition, Records, Stamp};

use crate::client_errors::{classify, damaged};

/// Another thread received the records, so each is fetched into this one's cache this many records early.
const LOOK_AHEAD: usize = 6;

/// Belongs to the thread that made it, which it wakes when a record comes.
pub(crate) struct Queue {
    client: *mut rd::rd_kafka_t,
    queue: NonNull<rd::rd_kafka_queue_t>,
    _thread: Box<Thread>,
}

impl Queue {
    /// # Safety
    /// `client` must be a consumer that outlives the queue.
    pub unsafe fn new(client: *mut rd::rd_kafka_t) -> Self {
        unsafe extern "C" fn wake(_: *mut rd::rd_kafka_t, thread: *mut c_void) {
            // SAFETY: the pointer is to the queue's box, and `drop` turns the callback off before freeing that.
            unsafe { &*thread.cast::<Thread>() }.unpark();
        }
        let thread = Box::new(std::thread::current());
        // SAFETY: the caller vouches for the client, and the box has a fixed address.
        let queue = unsafe {
            let queue =
                NonNull::new(rd::rd_kafka_queue_new(client)).expect("librdkafka aborts when out of memory");
            rd::rd_kafka_queue_cb_event_enable(
                queue.as_ptr(),
                Some(wake),
                ptr::from_ref(&*thread).cast_mut().cast(),
            );
            queue
        };
        Self { client, queue, _thread: thread }
    }

    /// Has a partition's records come here. Stopping a partition undoes it.
    pub fn attach(&self, partition: &Partition) {
        self.forward(partition, self.queue.as_ptr());
    }

    /// Has a partition's next records wait in a queue of its own, until it is attached again. librdkafka stops
    /// fetching the partition once that queue is full.
    pub fn detach(&self, partition: &Partition) {
        self.forward(partition, ptr::null_mut());
    }

    fn forward(&self, partition: &Partition, to: *mut rd::rd_kafka_queue_t) {
        let Ok(topic) = CString::new(&*partition.topic) else { return };
        // SAFETY: the client is alive, `to` is our queue or null, and the handle is checked and then released.
        unsafe {
            let source = rd::rd_kafka_queue_get_partition(self.client, topic.as_ptr(), partition.index);
            if !source.is_null() {
                rd::rd_kafka_queue_forward(source, to);
                rd::rd_kafka_queue_destroy(source);
            }
        }
    }

    /// The high watermark that the last fetch brought.
    pub fn known_end(&self, partition: &Partition) -> Option<Offset> {
        let (topic, mut low, mut high) = (CString::new(&*partition.topic).ok()?, -1, -1);
        // SAFETY: the client is alive, and the pointers are to locals.
        unsafe {
            rd::rd_kafka_get_watermark_offsets(
                self.client,
                topic.as_ptr(),
                partition.index,
                &mut low,
                &mut high,
            )
        };
        (high >= 0).then_some(Offset(high))
    }

    /// Whether any event waits on the consumer's own queue.
    pub fn has_events(&self) -> bool {
        // SAFETY: the client is a live consumer in a group, so it has that queue; the handle is released.
        unsafe {
            let events = rd::rd_kafka_queue_get_consumer(self.client);
            let length = rd::rd_kafka_queue_length(events);
            rd::rd_kafka_queue_destroy(events);
            length > 0
        }
    }

    /// Never waits. Says whether there was anything.
    pub fn fetch(&self, most: usize, take: &mut Take<'_>) -> Result<bool> {
        let mut pointers: Vec<*mut rd::rd_kafka_message_t> = Vec::with_capacity(most);
        // SAFETY: librdkafka fills at most `most` slots, and says how many.
        unsafe {
            let count = rd::rd_kafka_consume_batch_queue(self.queue.as_ptr(), 0, pointers.as_mut_ptr(), most);
            pointers.set_len(count.max(0) as usize);
        }
        let messages: Vec<Message> = pointers.into_iter().filter_map(NonNull::new).map(Message).collect();
        for run in messages.chunk_by(Message::is_followed_by) {
            let first = run[0].get();
            let partition = Partition::new(&run[0].topic(), first.partition);
            match first.err {
                Code::RD_KAFKA_RESP_ERR_NO_ERROR => take(&partition, Fetched::Records(&Messages(run)))?,
                Code::RD_KAFKA_RESP_ERR__PARTITION_EOF => {
                    take(&partition, Fetched::End(Offset(first.offset)))?
                }
                // librdkafka would skip the batch and go on.
                Code::RD_KAFKA_RESP_ERR__BAD_MSG => {
                    return Err(damaged(&partition, Offset(first.offset), "do not match their checksum"));
                }
                code => {
                    return Err(classify(
                        &format!("read {partition}"),
                        &KafkaError::MessageConsumption(code.into()),
                    ));
                }
            }
        }
        Ok(!messages.is_empty())
    }
}

impl Drop for Queue {
    fn drop(&mut self) {
        // SAFETY: this is the queue's only handle, and it is not used again.
        unsafe {
            rd::rd_kafka_queue_cb_event_enable(self.queue.as_ptr(), None, ptr::null_mut());
            rd::rd_kafka_queue_destroy(self.queue.as_ptr());
        }
    }
}

struct Message(NonNull<rd::rd_kafka_message_t>);

impl Message {
    #[inline]
    fn get(&self) -> &rd::rd_kafka_message_t {
        // SAFETY: the message is ours until it is dropped.
        unsafe { self.0.as_ref() }
    }

    #[inline]
    fn is_followed_by(&self, next: &Self) -> bool {
        let (this, next) = (self.get(), next.get());
        let is_record = |message: &rd::rd_kafka_message_t| message.err == Code::RD_KAFKA_RESP_ERR_NO_ERROR;
        this.rkt == next.rkt
            && this.partition == next.partition
            && this.offset < next.offset
            && is_record(this)
            && is_record(next)
    }

    fn topic(&self) -> std::borrow::Cow<'_, str> {
        let topic = self.get().rkt;
        if topic.is_null() {
            return "".into();
        }
        // SAFETY: the message holds a reference to its topic, whose name is a C string.
        unsafe { CStr::from_ptr(rd::rd_kafka_topic_name(topic)) }.to_string_lossy()
    }

    /// # Safety
    /// The pointer must be null, or to `length` bytes that the message owns.
    #[inline]
    unsafe fn bytes(&self, start: *const c_void, length: usize) -> Option<&[u8]> {
        // SAFETY: as the caller says.
        (!start.is_null()).then(|| unsafe { std::slice::from_raw_parts(start.cast(), length) })
    }
}

impl Drop for Message {
    #[inline]
    fn drop(&mut self) {
        // SAFETY: it is destroyed once, and no borrow of it is left.
        unsafe { rd::rd_kafka_message_destroy(self.0.as_ptr()) }
    }
}

struct Messages<'a>(&'a [Message]);

impl Records for Messages<'_> {
    fn count(&self) -> usize {
        self.0.len()
    }

    fn offset(&self, index: usize) -> Offset {
        Offset(self.0[index].get().offset)
    }

    fn value(&self, index: usize) -> Result<&[u8], &str> {
        let message = &self.0[index];
        if let Some(coming) = self.0.get(index + LOOK_AHEAD).map(Message::get) {
            let start = coming.payload.cast::<u8>().cast_const();
            (0..4).for_each(|line| tidemark_core::prefetch(start.wrapping_add(64 * line)));
        }
        // SAFETY: these are the message's own payload and length.
        unsafe { message.bytes(message.get().payload, message.get().len) }.ok_or(NULL_VALUE)
    }

    fn key(&self, index: usize) -> Option<&[u8]> {
        let message = &self.0[index];
        // SAFETY: these are the message's own key and length.
        unsafe { message.bytes(message.get().key, message.get().key_len) }
    }

    fn timestamp(&self, index: usize) -> Option<EventTime> {
        // SAFETY: the message is alive, and the timestamp's type may be left out.
        let millis = unsafe { rd::rd_kafka_message_timestamp(self.0[index].0.as_ptr(), ptr::null_mut()) };
        (millis >= 0).then(|| EventTime::from_millis(millis))
    }

    fn leader_epoch(&self, index: usize) -> Option<i32> {
        // SAFETY: the message is alive.
        Some(unsafe { rd::rd_kafka_message_leader_epoch(self.0[index].0.as_ptr()) })
            .filter(|epoch| *epoch >= 0)
    }

    fn headers<'a>(&'a self, index: usize, visit: &mut dyn FnMut(&'a [u8], Option<&'a [u8]>)) {
        let message = &self.0[index];
        let (mut headers, mut name, mut value, mut length) = (ptr::null_mut(), ptr::null(), ptr::null(), 0);
        let found = |code| code == Code::RD_KAFKA_RESP_ERR_NO_ERROR;
        // SAFETY: each result is used only after its call succeeded, and the message owns its headers.
        unsafe {
            if !found(rd::rd_kafka_message_headers(message.0.as_ptr(), &mut headers)) {
                return;
            }
            for place in 0.. {
                if !found(rd::rd_kafka_header_get_all(headers, place, &mut name, &mut value, &mut length)) {
                    return;
                }
                visit(CStr::from_ptr(name).to_bytes(), message.bytes(value, length));
            }
        }
    }

    fn stamp(&self, index: usize) -> Option<Stamp> {
        let message = &self.0[index];
        let (mut headers, mut value, mut length) = (ptr::null_mut(), ptr::null(), 0);
        let found = |code| code == Code::RD_KAFKA_RESP_ERR_NO_ERROR;
        // SAFETY: each result is used only after its call succeeded, and the message owns its headers.
        let bytes = unsafe {
            let is_there = found(rd::rd_kafka_message_headers(message.0.as_ptr(), &mut headers))
                && found(rd::rd_kafka_header_get_last(
                    headers,
                    Stamp::HEADER.as_ptr(),
                    &mut value,
                    &mut length,
                ));
            if is_there { message.bytes(value, length) } else { None }
        };
        Stamp::from_bytes(bytes?)
    }
}
