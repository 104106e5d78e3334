//! Every public item of release 0.1.0, by module. This list only ever gains a file for a later release.

mod aggregator {
    use tidemark_aggregator::build;
}

mod api {
    use tidemark_api::{Api, ApiArgs, DEFAULT_ADDRESS, listen};

    fields!(Api: address);
    members!(Api: start watch);
    fields!(ApiArgs: token redis cache_life);
}

mod clickhouse {
    use tidemark_clickhouse::{Connection, Error, Sql, Table, column_type, identifier, literal};

    members!(Connection: new with_timeout execute insert);
    members!(Error: is_transient is_missing_table fatal transient);
    fields!(Sql: text);
    members!(Sql: bind_time with_text);
    fields!(Table: pipeline job database name cluster keep stream);
    members!(Table: ID TIME STORED_AT of all rows_name shard_name path time_column is_running_total
        select_newest);
}

mod clickhouse_sink {
    use tidemark_clickhouse_sink::{build, check_reset, ddl, forget_job, reset};
}

mod collector {
    use tidemark_collector::build;
}

mod core {
    use tidemark_core::{
        Advance, Batch, BatchRow, Changes, Column, ColumnData, Counts, DataType, Decimal, EventTime, Fault,
        Field, Journal, Late, Ledger, Logic, Operator, Origin, Origins, Output, Prepare, Progress, ReadField,
        ReadSpec, Reject, Row, RowId, Rows, Schema, Shuffle, Span, Value, prefetch, write_json_object,
        write_json_string,
    };

    variants!(Advance: Done More);
    fields!(Batch: columns times ids);
    members!(Batch: new len is_empty bytes row truncate clear);
    members!(BatchRow: values);
    members!(Changes: put delete drain);
    members!(Column: new from_parts ty data len is_empty bytes is_null may_have_nulls str get push push_null
        push_str push_int push_float push_bool push_units truncate);
    variants!(ColumnData: Text{ends text} Int Float Bool Decimal);
    fields!(Counts: used filtered duplicate late rejected);
    members!(Counts: by_outcome total);
    variants!(DataType: String Int Float Bool Decimal Timestamp Json);
    members!(DataType: is_numeric);
    fields!(Decimal: units scale);
    members!(Decimal: MAX_SCALE MAX_UNITS new checked rescale to_f64 write);
    fields!(EventTime: 0);
    members!(EventTime: MIN MAX from_millis as_millis as_seconds is_finite floor write);
    variants!(Fault: Damaged Limit Unavailable);
    fields!(Field: name ty nullable);
    members!(Field: type_name);
    members!(Journal: append clear is_overgrown split_key restored);
    fields!(Late: time watermark rows row id);
    members!(Ledger: saved clear restored time_key read_time_key);
    members!(dyn Logic: prepare operator);
    members!(dyn Operator: merge advance emit save restore output_watermark holds_rows state_rows);
    variants!(Origin: Kafka{topic partition offset} File{path line} Computed);
    members!(dyn Origins: origin payload);
    fields!(Output: rows rejects late counts);
    members!(Output: FULL_ROWS new is_full reject report_late);
    members!(dyn Prepare: push flush is_affected);
    fields!(Progress: watermark inputs now);
    fields!(ReadField: field from format);
    members!(ReadField: COUNT_FORMATS source);
    fields!(ReadSpec: fields timezone columns encoding delimiter decimal_separator);
    members!(ReadSpec: plain web_label schema);
    fields!(Reject: reason origin payload time id);
    members!(dyn Row: get);
    fields!(RowId: 0);
    members!(RowId: of_source at of_bytes with);
    fields!(Rows: input batch range watermark now origins);
    members!(Rows: reject json);
    fields!(Schema: 0);
    members!(Schema: index_of);
    members!(Shuffle: CHUNK_BYTES MAX_ENTRY_BYTES new partitions route route_hash entry bytes take);
    fields!(Span: 0);
    members!(Span: ZERO millis seconds minutes hours days as_seconds to_duration);
    variants!(Value: Null Str Int Float Bool Decimal Timestamp Json);
    members!(Value: write_json is_null ty as_str as_f64 as_decimal as_time borrowed into_owned compare);
}

mod core_codec {
    use tidemark_core::codec::{Put, Reader};

    members!(Vec<u8>: put_u8 put_raw put_u64 put_usize put_i64 put_i128 put_f64 put_bool put_time put_id put_bytes
        put_str put_value);
    members!(Reader: new is_empty rest raw u8 u64 usize count i64 i128 f64 bool time id bytes str value
        value_into);
}

mod core_expr {
    use tidemark_core::expr::{
        EvalError, Expr, JsonOp, JsonStep, MAX_TEXT_BYTES, Node, NumberOp, Op, TextOp, TimeOp, TimePart,
        TimeUnit, cast, parse_iso_time,
    };

    fields!(EvalError: 0);
    fields!(Expr: ty nullable node);
    members!(Expr: as_column visit_columns);
    variants!(JsonOp: Text Part ArrayLength);
    variants!(JsonStep: Member Element);
    variants!(Node: Column Literal Call{name op args});
    variants!(NumberOp: Add Subtract Multiply Divide Quotient Remainder Negate Abs Sign Floor Ceil Round Power
        Float);
    variants!(Op: Now Not And Or IsNull Compare Same Between In Case Switch Coalesce NullIf Extreme Join Concat
        Cast TryCast Number Text Time Json);
    variants!(TextOp: Upper Lower Reverse Length Trim{start end} Substring Left Right Pad{start} Replace Find
        Contains StartsWith EndsWith Split SplitPart Matches Extract ReplaceMatches SplitAtMatches);
    variants!(TimeOp: Add Subtract Difference FromEpoch ToEpoch Truncate Extract Format Parse);
    variants!(TimePart: Year Quarter Month Week Day DayOfWeek IsoDayOfWeek DayOfYear Hour Minute Second Epoch);
    variants!(TimeUnit: Within Day Week Months);
}

mod detector {
    use tidemark_detector::build;
}

mod exporter {
    use tidemark_exporter::build;
}

mod exporter_table {
    use tidemark_exporter::table::{escape_controls, render};
}

mod formats {
    use tidemark_formats::{
        Chunk, DecodeError, FileError, FileReader, JsonDecoder, JsonEncoder, MAX_DEPTH, MAX_RECORD_BYTES,
        Pack, Record, TimeError, is_columnar, is_slip, parse_time,
    };

    members!(Chunk: of_lines len is_empty record records bytes);
    members!(FileError: is_io);
    members!(FileReader: open is_csv next_chunk);
    members!(JsonDecoder: new portable decode);
    members!(JsonEncoder: new encode);
    fields!(Pack: schema batch);
    members!(Pack: write read column);
    fields!(Record: line raw json);
}

mod generator {
    use tidemark_generator::{Args, Incident, Kind, Options, Record, Records, When, publish, run};

    fields!(Args: options pipeline brokers topic output fast live process);
    variants!(Incident: ClickFlood RevenueDrop);
    variants!(Kind: Ads Devices Shop Rate);
    members!(Kind: streams topics of);
    fields!(Options: kind rate count seed start until duplicates late late_by malformed incident incident_at
        incident_for campaigns users devices ramp_up rows_per_step step);
    members!(Options: new);
    fields!(Record: stream due bytes);
    members!(Records: new kind start next_record);
    variants!(When: At Ago After);
}

mod joiner {
    use tidemark_joiner::build;
}

mod pipeline {
    use tidemark_pipeline::{
        Aggregate, Call, ClickHouse, Collect, Custom, Dedupe, Detect, Early, Error, Export, FileFormat,
        Files, Function, HttpPosts, Input, Job, JobKind, Join, JoinKind, Kafka, Limits, Location, Lookup,
        Matching, Meta, Method, Mode, OnDataLoss, Order, PartitionBy, Pipeline, Postgres, S3, Secret, Side,
        Socket, Source, Start, Store, Stream, StreamOptions, Table, Topics, Transform, Versions, Watch,
        WatchedFiles, Webhook, WebhookFormat, WhenDone, Window,
    };

    fields!(Aggregate: filter window by calls select having mode order_by limit);
    fields!(Call: function argument filter ty);
    fields!(ClickHouse: url database user password cluster ca_file);
    variants!(Collect: Files Socket Http);
    fields!(Custom: by);
    fields!(Dedupe: on within);
    fields!(Detect: watches emit_all);
    fields!(Early: is_final is_deleted);
    variants!(Export: Console Files Delta Postgres Webhook Custom);
    variants!(FileFormat: Parquet JsonLines Csv{escape_formulas});
    fields!(Files: location format partition_by);
    variants!(Function: Count CountDistinct ApproxCountDistinct Sum Avg Min Max Stddev Variance ApproxPercentile
        Mode First Last CollectList);
    members!(Function: orders_rows);
    fields!(HttpPosts: listen token max_body_bytes max_pending_bytes);
    fields!(Input: stream schema sources final_only);
    members!(Input: whole);
    fields!(Job: name kind inputs output trigger group fingerprint);
    members!(Job: is_stateful is_sink made);
    variants!(JobKind: Collect Transform Aggregate Join Detect Custom Store Export);
    members!(JobKind: section);
    fields!(Join: left right between kind matching select);
    variants!(JoinKind: Inner Left Full Anti);
    fields!(Kafka: brokers partitions replication properties);
    fields!(Limits: max_record_bytes max_groups max_join_rows max_dedupe_keys max_detector_keys);
    variants!(Location: Local S3);
    fields!(Lookup: table on columns);
    variants!(Matching: All First Last);
    variants!(Meta: Key Topic Partition Offset Timestamp Stream);
    members!(Meta: ALL field);
    variants!(Method: WindowZscore{stddev min max threshold} Zscore{history threshold min_spread} Threshold{above
        below} Adaptive{trials threshold});
    members!(Method: name);
    variants!(Mode: Update Append Complete);
    variants!(OnDataLoss: Stop Continue);
    fields!(Order: by descending nulls_first);
    variants!(PartitionBy: Date Hour);
    members!(PartitionBy: columns);
    fields!(Pipeline: name path trigger kafka clickhouse limits streams jobs warnings);
    members!(Pipeline: stream declared job prefix load parse);
    fields!(Postgres: url table ca_file);
    members!(Postgres: ID TOMBSTONES);
    fields!(S3: bucket prefix endpoint region keys instance_role);
    members!(Secret: expose);
    fields!(Side: input filter on columns);
    variants!(Socket: Listen Connect);
    variants!(Source: Field Meta Absent);
    variants!(Start: Earliest Latest Time Offsets);
    fields!(Store: table keep);
    fields!(Stream: name schema read topics time key is_packed maker versions options);
    members!(Stream: DEAD_LETTERS LATE_EVENTS topic is_declared has_alerts dead_letters late_events);
    fields!(StreamOptions: watermark idle advance_when_idle max_future start max_rate on_data_loss);
    fields!(Table: name path read key);
    variants!(Topics: Named Pattern);
    fields!(Transform: lookup explode filter computed output dedupe);
    fields!(Versions: is_final is_deleted version);
    fields!(Watch: input key window step metric value missing incidents early forget method);
    members!(Watch: remembers);
    fields!(WatchedFiles: folder pattern newest_first max_files max_age settle when_done);
    fields!(Webhook: url format headers timeout ca_file);
    variants!(WebhookFormat: Json Slack Alertmanager);
    variants!(WhenDone: Keep Delete Archive);
    variants!(Window: Fixed{size slide offset} Days{size slide offset timezone} Session{gap});
}

mod runtime {
    use tidemark_runtime::{
        Backoff, BatchId, Build, DeadLetters, Delivery, Failure, LogFormat, Process, ProcessArgs, RunArgs,
        Sink, SinkError, Stop, Tally, Task, TaskContext, Usage, Work, exit_code, find_job, find_stream,
        init_logs, main, now, run,
    };

    members!(Backoff: fail reset);
    fields!(BatchId: topic partition first end);
    members!(DeadLetters: new topic write);
    fields!(Delivery: rows id);
    variants!(Failure: Transient Fatal);
    variants!(LogFormat: Text Json);
    fields!(Process: stop monitor instance);
    members!(Process: start without_listener tokio serve);
    fields!(ProcessArgs: listen log_format instance);
    fields!(RunArgs: jobs until_end);
    members!(dyn Sink: open write needs_stable_batches);
    variants!(SinkError: Transient Fatal);
    members!(Stop: request is_requested sleep requested);
    fields!(Tally: rows_in counts rows_out future);
    fields!(TaskContext: cluster report stop instance until_end tokio);
    fields!(Usage: 0);
    variants!(Work: Logic Sink Task);
}

mod runtime_files {
    use tidemark_runtime::files::{FileInput, Write, run};

    fields!(FileInput: stream name read);
}

mod runtime_kafka {
    use tidemark_runtime::kafka::{
        Cluster, Group, InMemory, Instance, Outcome, Publisher, Reader, Seek, Transaction, Transactor,
    };

    members!(Cluster: prepare create_topics delete_topics delete_groups new connect settings ping topics
        partitions offsets table members group);
    members!(Group: positions);
    members!(InMemory: start brokers);
    fields!(Instance: name);
    members!(Instance: claim);
    variants!(Outcome: Committed Aborted);
    members!(Publisher: new send send_all check flush);
    members!(Reader: new read fetch serve_events read_ranges);
    variants!(Seek: First End Time);
    members!(Transactor: new write);
}

mod runtime_keyed {
    use tidemark_runtime::keyed::{Group, Keyed, work};
}

mod runtime_monitor {
    use tidemark_runtime::monitor::{JobProgress, JobReport, Monitor};

    fields!(JobProgress: job ready trouble rows_in rows rows_out rows_in_per_second rows_out_per_second watermark
        watermark_time watermark_lag_seconds state_rows state_bytes steps);
    members!(JobReport: name count total retried set_trouble progress);
    members!(Monitor: router registry job set_trouble progress troubles metrics);
}

mod runtime_packed {
    use tidemark_runtime::packed::Unpacked;

    members!(Unpacked: new json_of);
}

mod runtime_records {
    use tidemark_runtime::records::{Buffer, Fetched, Offset, Outgoing, Partition, Records, Stamp};

    members!(Buffer: push append is_empty bytes iter);
    variants!(Fetched: Records End);
    fields!(Offset: 0);
    members!(Offset: next until);
    fields!(Outgoing: partition key value stamp);
    fields!(Partition: topic index);
    members!(Partition: new);
    members!(dyn Records: count offset value raw key timestamp stamp pack);
    fields!(Stamp: id time born);
    members!(Stamp: HEADER to_bytes from_bytes);
}

mod runtime_reset {
    use tidemark_runtime::reset::{ResetJob, ResetTo, apply, plan, wait_for_stop};

    fields!(ResetJob: job from);
    variants!(ResetTo: Earliest Latest Time);
}

mod runtime_retry {
    use tidemark_runtime::retry::{Retries, retry};

    fields!(Retries: sent skipped);
}

mod runtime_rig {
    use tidemark_runtime::rig::{Emitted, Rig};

    fields!(Emitted: time id json);
    fields!(Rig: rows rejects late counts largest_output saved is_restless at);
    members!(Rig: new advance restart take_json first_step state_rows output_watermark);
}

mod runtime_simulation {
    use tidemark_runtime::simulation::Simulation;

    members!(Simulation: START with_faults run finish run_for now rows tally state_bytes faults expire_groups save
        load);
}

mod runtime_status {
    use tidemark_runtime::status::{JobStatus, StatusReader};

    fields!(JobStatus: job copies has_started lag merge_lag watermark tally state_rows);
    members!(StatusReader: new read);
}

mod runtime_topics {
    use tidemark_runtime::topics::{
        JobTopics, MAX_TOPIC_RECORD_BYTES, OWNERS_TOPIC, Role, TopicSpec, all_topics, internal_topics, reads,
    };

    fields!(JobTopics: prefix output shuffle state progress offsets dead_letters late_events retries merge_group);
    members!(JobTopics: new);
    variants!(Role: Source Public Queue Table);
    members!(Role: settings);
    fields!(TopicSpec: name role partitions);
}

mod storage {
    use tidemark_storage::{Entry, Error, Folder, Result, open, sync_name};

    fields!(Entry: name bytes modified);
    fields!(Error: message is_transient);
    members!(dyn Folder: list find read put create delete rename show);
}

mod transformer {
    use tidemark_transformer::{MAX_EXPLODED_BYTES, MAX_PARTS, MAX_TABLE_BYTES, build};
}
