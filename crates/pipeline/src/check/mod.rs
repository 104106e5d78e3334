//! Builds the plan from the file's items, a module for each section.

mod aggregate;
mod collect;
mod custom;
mod detect;
mod export;
mod fields;
mod fingerprint;
mod inputs;
mod job;
mod join;
mod location;
mod names;
mod servers;
mod store;
mod stream;
mod topics;
mod transform;
mod window;

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tidemark_core::Span;

use self::job::Draft;
use crate::file::{Checked, Item, Mistakes, suggest};
use crate::{Env, Job, Pipeline, Stream, Table};

const DEFAULT_TRIGGER: Span = Span::millis(200);
/// How many jobs may stand in the file ahead of the job that they read, one behind another.
const MAX_FORWARD_CHAIN: usize = 32;
/// The SQL parser recurses with large frames, more than a caller's own stack may hold at the deepest nesting.
const STACK_BYTES: usize = 32 << 20;

type CheckJob = for<'a> fn(&mut Checker<'a>, &'a Item) -> Checked<Draft>;

/// The sections whose jobs make a stream of their own name.
const MAKERS: [(&str, CheckJob); 5] = [
    ("transform", transform::check),
    ("aggregate", aggregate::check),
    ("join", join::check),
    ("detect", detect::check),
    ("custom", custom::check),
];

/// The sections whose jobs are named `section.NAME`.
const CONNECTORS: [(&str, CheckJob); 3] =
    [("collect", collect::check), ("store", store::check), ("export", export::check)];

enum Known<'a> {
    /// A job that is checked when its turn comes, or when another reads its stream.
    Waiting(&'a Item, CheckJob),
    Ready(Arc<Stream>),
    Failed,
}

struct Checker<'a> {
    /// The pipeline's.
    name: String,
    path: &'a Path,
    streams: HashMap<String, Known<'a>>,
    /// `None` for one with a mistake.
    tables: Vec<(&'a str, Option<Arc<Table>>)>,
    declared: Vec<(Arc<Stream>, &'a Item)>,
    jobs: Vec<(Arc<Job>, &'a Item)>,
    /// The jobs being checked, each of which reads the next.
    reading: Vec<&'a str>,
    warnings: Vec<String>,
    mistakes: Mistakes,
}

pub fn pipeline(root: &Item, path: &Path, env: Env<'_>) -> Checked<Pipeline> {
    let mut mistakes = Mistakes::default();
    let sections: Vec<_> = MAKERS.iter().chain(&CONNECTORS).map(|(section, _)| *section).collect();
    let settings = ["name", "trigger", "kafka", "clickhouse", "limits", "stream", "table"];
    // With a misspelt section, all that reads its stream would be reported too.
    root.allow(&[&settings, &sections])?;
    let name = mistakes.keep(names::pipeline(root)).unwrap_or_else(|| "pipeline".into());
    let trigger = mistakes.keep(root.read("trigger", Item::span)).flatten().unwrap_or(DEFAULT_TRIGGER);
    let kafka = mistakes.keep(servers::kafka(root, env));
    let clickhouse = mistakes.keep(servers::clickhouse(root, &name, path, env));
    let limits = mistakes.keep(servers::limits(root));

    let mut checker = Checker::new(name, path, mistakes);
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(STACK_BYTES);
        thread.spawn_scoped(scope, || checker.check_sections(root)).map(drop)
    })
    .map_err(|error| Mistakes::at(0..0, format!("cannot start a thread to check it: {error}")))?;
    let streams = checker.all_streams();
    let Checker { name, jobs, warnings, mistakes, .. } = checker;
    let (Some(kafka), Some(clickhouse), Some(limits), true) =
        (kafka, clickhouse, limits, mistakes.is_empty())
    else {
        return Err(mistakes);
    };
    let jobs = jobs.into_iter().map(|(job, _)| job).collect();
    Ok(Pipeline { name, path: path.to_owned(), trigger, kafka, clickhouse, limits, streams, jobs, warnings })
}

/// A path in the file is relative to the file.
fn path_from(file: &Path, item: &Item) -> Checked<PathBuf> {
    Ok(file.parent().unwrap_or(Path::new("")).join(item.string()?))
}

impl<'a> Checker<'a> {
    fn new(name: String, path: &'a Path, mistakes: Mistakes) -> Self {
        let built_in = [Stream::dead_letters(&name), Stream::late_events(&name)];
        Self {
            streams: built_in.map(|stream| (stream.name.clone(), Known::Ready(Arc::new(stream)))).into(),
            name,
            path,
            tables: Vec::new(),
            declared: Vec::new(),
            jobs: Vec::new(),
            reading: Vec::new(),
            warnings: Vec::new(),
            mistakes,
        }
    }

    fn check_sections(&mut self, root: &'a Item) {
        for item in self.section(root, "table") {
            let table = self.mistakes.keep(transform::table(item, self.path));
            self.tables.push((&item.key, table.map(Arc::new)));
        }
        for item in self.section(root, "stream") {
            let stream = self.mistakes.keep(stream::check(item)).map(Arc::new);
            self.declared.extend(stream.clone().map(|stream| (stream, item)));
            self.introduce(item, stream.map_or(Known::Failed, Known::Ready));
        }
        let makers = self.jobs_of(root, &MAKERS);
        for &(_, item, check) in &makers {
            self.introduce(item, Known::Waiting(item, check));
        }
        for (_, item, _) in makers {
            self.make(&item.key);
        }
        for (section, item, check) in self.jobs_of(root, &CONNECTORS) {
            self.add_job(format!("{section}.{}", item.key), item, check);
        }
        let topics = topics::check(self);
        self.mistakes.keep(topics);
    }

    /// Each `[section.NAME]`.
    fn section(&mut self, root: &'a Item, section: &str) -> Vec<&'a Item> {
        let items = self.mistakes.keep(root.read(section, Item::entries)).flatten().unwrap_or_default();
        if let Some(setting) = items.iter().find(|item| !item.is_table()) {
            let message = format!("`{}` must be in a section with a name", setting.key);
            self.mistakes.keep::<()>(Err(setting.wrong_key(message).help(format!("write [{section}.NAME]"))));
            return Vec::new();
        }
        for item in items {
            self.mistakes.keep(names::check(&item.key).map_err(|why| item.wrong_key(why)));
        }
        items.iter().collect()
    }

    /// In the file's order.
    fn jobs_of(
        &mut self,
        root: &'a Item,
        kinds: &[(&'a str, CheckJob)],
    ) -> Vec<(&'a str, &'a Item, CheckJob)> {
        let mut jobs = Vec::new();
        for &(section, check) in kinds {
            jobs.extend(self.section(root, section).into_iter().map(|item| (section, item, check)));
        }
        jobs.sort_by_key(|(_, item, _)| item.position());
        jobs
    }

    fn introduce(&mut self, item: &Item, known: Known<'a>) {
        if self.streams.contains_key(&item.key) {
            let message = format!("there is a stream named `{}` already", item.key);
            let help = "a job's name is the name of the stream that it makes";
            self.mistakes.keep::<()>(Err(item.wrong_key(message).help(help)));
        } else {
            self.streams.insert(item.key.clone(), known);
        }
    }

    /// Checks the job of this name, unless that has been done.
    fn make(&mut self, name: &str) {
        let Some(&Known::Waiting(item, check)) = self.streams.get(name) else { return };
        self.reading.push(&item.key);
        let stream = self.add_job(name.to_owned(), item, check).and_then(|job| job.output.clone());
        self.reading.pop();
        self.streams.insert(name.to_owned(), stream.map_or(Known::Failed, Known::Ready));
    }

    fn add_job(&mut self, name: String, item: &'a Item, check: CheckJob) -> Option<Arc<Job>> {
        let job = check(self, item).and_then(|draft| draft.finish(self, name, item));
        let job = Arc::new(self.mistakes.keep(job)?);
        self.jobs.push((Arc::clone(&job), item));
        Some(job)
    }

    /// The stream that a setting names.
    fn stream(&mut self, item: &Item) -> Checked<Arc<Stream>> {
        let name = item.text()?;
        if let Some(first) = self.reading.iter().position(|job| *job == name) {
            let circle = self.reading[first..].join(" reads ");
            return Err(item.wrong(format!("jobs cannot read in a circle: {circle} reads {name}")));
        }
        if self.reading.len() > MAX_FORWARD_CHAIN {
            return Err(
                item.wrong("too many jobs come before the jobs they read; write them in the order of flow")
            );
        }
        if !self.reading.is_empty() && [Stream::DEAD_LETTERS, Stream::LATE_EVENTS].contains(&name) {
            return Err(
                item.wrong(format!("`{name}` can only be stored or exported, since every job writes to it"))
            );
        }
        self.make(name);
        match self.streams.get(name) {
            Some(Known::Ready(stream)) => Ok(Arc::clone(stream)),
            Some(_) => Err(Mistakes::default()),
            None => {
                let mut known: Vec<_> = self.streams.keys().map(String::as_str).collect();
                known.sort_unstable();
                Err(item.wrong(format!("unknown stream `{name}`")).help(suggest(name, known)))
            }
        }
    }

    fn maker(&self, stream: &Stream) -> Option<&Job> {
        self.jobs.iter().map(|(job, _)| &**job).find(|job| Some(&job.name) == stream.maker.as_ref())
    }

    fn all_streams(&self) -> Vec<Arc<Stream>> {
        let built_in = [Stream::DEAD_LETTERS, Stream::LATE_EVENTS].map(|name| match self.streams.get(name) {
            Some(Known::Ready(stream)) => Some(stream),
            _ => None,
        });
        let made = self.jobs.iter().filter_map(|(job, _)| job.made());
        self.declared
            .iter()
            .map(|(stream, _)| stream)
            .chain(made)
            .chain(built_in.into_iter().flatten())
            .cloned()
            .collect()
    }
}
