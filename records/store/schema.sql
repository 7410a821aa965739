-- Format 4. Heights are in the run's height_unit, and times in seconds. JSON columns are marked.

CREATE TABLE runs (
    run INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    notes TEXT NOT NULL,
    started REAL NOT NULL,             -- Unix time
    simulated INTEGER NOT NULL,
    bias_resistance REAL,
    sweep TEXT,                        -- JSON
    outcome TEXT,                      -- NULL until the run ends
    reason TEXT NOT NULL DEFAULT '',
    warnings TEXT NOT NULL DEFAULT '[]',  -- JSON; about the bench, not about a curve
    pulses INTEGER NOT NULL DEFAULT 0,
    stages INTEGER NOT NULL DEFAULT 0,
    instrument_time REAL NOT NULL DEFAULT 0,
    axes TEXT,                         -- JSON; every axis, the outer one first
    height_unit TEXT NOT NULL DEFAULT 'V' CHECK (height_unit IN ('V', 'A')),
    output_unconfirmed INTEGER NOT NULL DEFAULT 0  -- 1 from a crash until the output is turned off
);

-- Separate from `runs`, whose row is rewritten with every burst.
CREATE TABLE provenance (
    run INTEGER PRIMARY KEY REFERENCES runs,
    config TEXT NOT NULL,              -- JSON
    identities TEXT NOT NULL,          -- JSON
    software_version TEXT NOT NULL,
    seed INTEGER
);

-- A single curve is point 0, with no value.
CREATE TABLE points (
    run INTEGER NOT NULL REFERENCES runs,
    point INTEGER NOT NULL,
    value REAL,
    result TEXT NOT NULL,              -- JSON
    first_burst INTEGER NOT NULL,      -- of the last attempt; a source moved in earlier attempts
    fitted_from INTEGER NOT NULL,      -- the first burst of the fit
    fitted_to INTEGER,                 -- one past the fit's last burst; NULL if open-ended
    strays TEXT NOT NULL,              -- JSON; the numbers of the outlier bursts
    restarts TEXT NOT NULL DEFAULT '[]',  -- JSON; each detected jump of the curve
    job TEXT NOT NULL DEFAULT '{}',    -- JSON; the job tables passed to Meter.measure
    plan TEXT NOT NULL DEFAULT '{}',   -- JSON; the planner's settings, which a refit needs
    PRIMARY KEY (run, point)
);

CREATE TABLE bursts (
    run INTEGER NOT NULL REFERENCES runs,
    number INTEGER NOT NULL,           -- from 0 in each run
    point INTEGER NOT NULL,
    stage INTEGER NOT NULL,
    kind TEXT NOT NULL,
    time REAL NOT NULL,                -- the burst's centre, in the run's instrument time
    duration REAL NOT NULL,
    waited REAL NOT NULL,              -- the set-up and recovery time before the burst
    wall_time REAL NOT NULL,           -- Unix time
    height REAL NOT NULL,              -- as read back
    pulses INTEGER NOT NULL,
    switches INTEGER NOT NULL,
    PRIMARY KEY (run, number)
) WITHOUT ROWID;

CREATE INDEX bursts_by_point ON bursts (run, point, number);

-- The period of each burst that was not fired at the configured period of its point.
CREATE TABLE burst_periods (
    run INTEGER NOT NULL,
    number INTEGER NOT NULL,           -- the burst's number
    period REAL NOT NULL,
    PRIMARY KEY (run, number),
    FOREIGN KEY (run, number) REFERENCES bursts
) WITHOUT ROWID;

-- Each shot of a burst, if the bench reports single shots.
CREATE TABLE shots (
    run INTEGER NOT NULL,
    number INTEGER NOT NULL,           -- the burst's number
    rate REAL NOT NULL,                -- the ramp rate per second, as read back; 0 for pulses
    delay REAL NOT NULL,               -- the detection delay, which the heights are corrected for
    outcomes BLOB NOT NULL,            -- in order. Ramps: little-endian doubles, NaN if no switch.
                                       -- Pulses: a bit each, the highest bit of a byte first
    PRIMARY KEY (run, number),
    FOREIGN KEY (run, number) REFERENCES bursts
);

-- The lag that a scope or card fitted to the traces of a burst of ramps.
CREATE TABLE readout_lags (
    run INTEGER NOT NULL,
    number INTEGER NOT NULL,           -- the burst's number
    lag REAL NOT NULL,                 -- subtracted in addition to the shots' delay
    lag_error REAL NOT NULL,
    PRIMARY KEY (run, number),
    FOREIGN KEY (run, number) REFERENCES shots
) WITHOUT ROWID;

-- The log of faults, pauses, resumptions and notes. rows.EventKind lists the kinds.
CREATE TABLE events (
    run INTEGER REFERENCES runs,       -- NULL for an event between runs
    wall_time REAL NOT NULL,           -- Unix time
    kind TEXT NOT NULL,
    message TEXT NOT NULL,             -- for display; no code parses it
    details TEXT NOT NULL DEFAULT '{}' -- JSON; the fields of this kind
);

CREATE INDEX events_by_run ON events (run, kind);

CREATE TABLE jobs (
    job INTEGER PRIMARY KEY,
    request TEXT NOT NULL UNIQUE,      -- the request's id, so that a repeat queues nothing
    name TEXT NOT NULL,
    state TEXT NOT NULL DEFAULT 'queued',
    reason TEXT NOT NULL DEFAULT '',
    submitted REAL NOT NULL,
    run INTEGER REFERENCES runs,
    spec TEXT NOT NULL                 -- JSON
);

CREATE INDEX jobs_by_state ON jobs (state, job);
