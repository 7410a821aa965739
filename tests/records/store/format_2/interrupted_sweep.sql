-- Written by the release that has format 2. It must never be remade.
PRAGMA journal_mode = WAL;
PRAGMA application_id = 1246384983;
PRAGMA user_version = 2;
BEGIN TRANSACTION;
CREATE TABLE bursts (
    run INTEGER NOT NULL REFERENCES runs,
    number INTEGER NOT NULL,           -- from 0 in each run
    point INTEGER NOT NULL,
    stage INTEGER NOT NULL,
    kind TEXT NOT NULL,
    time REAL NOT NULL,                -- the middle of its pulses, on the run's instrument time
    duration REAL NOT NULL,
    waited REAL NOT NULL,              -- set-up and recovery just before it
    wall_time REAL NOT NULL,           -- since 1970
    height REAL NOT NULL,              -- as read back
    pulses INTEGER NOT NULL,
    switches INTEGER NOT NULL,
    PRIMARY KEY (run, number)
) WITHOUT ROWID;
INSERT INTO "bursts" VALUES(1,0,0,1,'search',0.9752,0.6124,0.44,1.79787927065738344185e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(1,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79787927066516470906e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(1,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79787927067213129999e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(1,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79787927067852854731e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(1,4,0,5,'search',3.0169999999999985718e+00,3.11799999999999855049e-01,0.0,1.79787927068670749667e+09,0.2438,80,8);
INSERT INTO "bursts" VALUES(1,5,0,6,'search',3.69659999999999788755e+00,6.02399999999999380406e-01,0.0,1.79787927069461679454e+09,0.2531,40,28);
INSERT INTO "bursts" VALUES(1,6,0,7,'stage',5.06520999999999865792e+00,2.13482000000000038397e+00,0.0,1.79787927070984649658e+09,0.2465,437,104);
INSERT INTO "bursts" VALUES(1,7,0,8,'stage',7.19423999999999796983e+00,2.12324,0.0,1.7978792707258033752e+09,0.2565,434,404);
INSERT INTO "bursts" VALUES(1,8,0,9,'shape',8.55512999999999834699e+00,5.98539999999999849933e-01,0.0,1.79787927073779082295e+09,0.1895,39,0);
INSERT INTO "bursts" VALUES(2,0,0,1,'search',0.9752,0.6124,0.44,1.79787927334710979465e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(2,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79787927335401654239e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(2,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79787927336080884934e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(2,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79787927336602425579e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(2,4,0,5,'search',3.0169999999999985718e+00,3.11799999999999855049e-01,0.0,1.79787927337154340746e+09,0.2438,80,8);
INSERT INTO "bursts" VALUES(2,5,0,6,'search',3.69659999999999788755e+00,6.02399999999999380406e-01,0.0,1.79787927337824916841e+09,0.2531,40,28);
INSERT INTO "bursts" VALUES(2,6,0,7,'stage',5.06520999999999865792e+00,2.13482000000000038397e+00,0.0,1.79787927339400053017e+09,0.2465,437,104);
INSERT INTO "bursts" VALUES(2,7,0,8,'stage',7.19423999999999796983e+00,2.12324,0.0,1.79787927340936708447e+09,0.2565,434,404);
INSERT INTO "bursts" VALUES(2,8,0,9,'shape',8.55512999999999834699e+00,5.98539999999999849933e-01,0.0,1.7978792734252669811e+09,0.1895,39,0);
INSERT INTO "bursts" VALUES(2,9,1,10,'stage',9.1556,6.02400000000001156763e-01,0.0,1.79787927344884681697e+09,0.2464,40,11);
CREATE TABLE events (
    run INTEGER NOT NULL REFERENCES runs,
    wall_time REAL NOT NULL,
    kind TEXT NOT NULL,
    message TEXT NOT NULL
);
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
CREATE TABLE points (
    run INTEGER NOT NULL REFERENCES runs,
    point INTEGER NOT NULL,
    value REAL,
    result TEXT NOT NULL,              -- JSON
    first_burst INTEGER NOT NULL,      -- of its last attempt; any before were at a doubtful value
    fitted_from INTEGER NOT NULL,      -- the first burst behind the estimate
    fitted_to INTEGER,                 -- one past the last; NULL while more may come
    strays TEXT NOT NULL,              -- JSON; the bursts left out as outliers
    restarts TEXT NOT NULL DEFAULT '[]',  -- JSON; each verdict that the curve had moved
    job TEXT NOT NULL DEFAULT '{}',    -- JSON; the tables that a meter was given for it
    PRIMARY KEY (run, point)
);
INSERT INTO "points" VALUES(1,0,NULL,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":229.23255508887547,"b":-57.81554256095372,"midpoint":0.25061461980432304,"width":0.01345533042357161,"a_error":10.781530352508211,"b_error":2.7279240649832404,"midpoint_error":0.00025131043281061296,"width_error":0.0006328466447905706,"correlation":-0.4413423404892399,"information":411.29423386243565,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1190,"stages":9,"instrument_time":8.630399999999998,"warnings":[],"at":{},"pulse":{"period":0.00386,"width":0.0001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":0,"value":null,"read":{},"began":0.0,"wall_time":1797879270.6573834,"searched":true}',0,0,9,'[]','[]','{}');
INSERT INTO "points" VALUES(2,0,0.0,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":229.23255508887547,"b":-57.81554256095372,"midpoint":0.25061461980432304,"width":0.01345533042357161,"a_error":10.781530352508211,"b_error":2.7279240649832404,"midpoint_error":0.00025131043281061296,"width_error":0.0006328466447905706,"correlation":-0.4413423404892399,"information":411.29423386243565,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1190,"stages":9,"instrument_time":8.630399999999998,"warnings":[],"at":{"source":0.0},"pulse":{"period":0.00386,"width":0.0001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":0,"value":0.0,"read":{"source":0.0},"began":0.0,"wall_time":1797879273.3471098,"searched":true}',0,0,9,'[]','[]','{}');
INSERT INTO "points" VALUES(2,1,0.025,'{"outcome":"interrupted","reason":"stopped by SIGINT","estimate":null,"pulses":40,"stages":1,"instrument_time":0.6023999999999994,"warnings":[],"at":{"source":0.025},"pulse":{"period":0.00386,"width":0.0001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":1,"value":0.025,"read":{"source":0.025},"began":8.6304,"wall_time":1797879273.4488468,"searched":false}',9,9,NULL,'[]','[]','{}');
CREATE TABLE provenance (
    run INTEGER PRIMARY KEY REFERENCES runs,
    config TEXT NOT NULL,              -- JSON
    identities TEXT NOT NULL,          -- JSON
    software_version TEXT NOT NULL,
    seed INTEGER
);
INSERT INTO "provenance" VALUES(1,'{"name": "curve", "notes": "", "at": {}, "pulse": {"period": 0.00386, "width": 0.0001, "polarity": "positive", "hold_level": 0.0, "hold_time": 0.0}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true, "aim": "curve"}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:13818", "control": "tcp://127.0.0.1:13819", "client_keys": [], "encrypt_status": true, "notify": []}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "options": {}, "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "command_time": 0.0, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "heating": 0.0, "cooling_time": 0.001, "asymmetry": 0.0, "detection_time": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "source_resolution": 0.0, "source_lag": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1"}','0.2.0',1);
INSERT INTO "provenance" VALUES(2,'{"name": "", "notes": "", "at": {}, "pulse": {"period": 0.00386, "width": 0.0001, "polarity": "positive", "hold_level": 0.0, "hold_time": 0.0}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true, "aim": "curve"}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:13818", "control": "tcp://127.0.0.1:13819", "client_keys": [], "encrypt_status": true, "notify": []}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "options": {}, "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "sweep": {"parameter": "source", "unit": "V", "values": [0.0, 0.025, 0.05], "resource": "TCPIP0::127.0.0.1::5027::SOCKET", "set_command": "SOUR:VOLT {value}", "read_command": "SOUR:VOLT?", "minimum": -2.0, "maximum": 2.0, "max_step": 0.05, "step_time": 0.0, "arrival_time": 0.0, "settling_time": 0.0, "max_dead_points": 8}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "command_time": 0.0, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "heating": 0.0, "cooling_time": 0.001, "asymmetry": 0.0, "detection_time": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "source_resolution": 0.0, "source_lag": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1", "source": "jjswitch,Simulated source,0,1.0"}','0.2.0',1);
CREATE TABLE runs (
    run INTEGER PRIMARY KEY,
    name TEXT NOT NULL,
    notes TEXT NOT NULL,
    started REAL NOT NULL,             -- since 1970
    simulated INTEGER NOT NULL,
    bias_resistance REAL,
    sweep TEXT,                        -- JSON
    outcome TEXT,                      -- NULL until the run ends
    reason TEXT NOT NULL DEFAULT '',
    warnings TEXT NOT NULL DEFAULT '[]',  -- JSON; about the bench, not about a curve
    pulses INTEGER NOT NULL DEFAULT 0,
    stages INTEGER NOT NULL DEFAULT 0,
    instrument_time REAL NOT NULL DEFAULT 0,
    axes TEXT                          -- JSON; NULL if `sweep` is the only one
);
INSERT INTO "runs" VALUES(1,'curve','',1.79787927061855363846e+09,1,1000000.0,NULL,'completed','the target was reached','[]',1190,9,8.630399999999998073e+00,'[]');
INSERT INTO "runs" VALUES(2,'','',1.79787927328132605552e+09,1,1000000.0,'{"parameter":"source","unit":"V","count":3,"name":"source"}','interrupted','stopped by SIGINT','[]',1230,10,9.2328,'[{"parameter": "source", "unit": "V", "count": 3, "name": "source"}]');
CREATE INDEX bursts_by_point ON bursts (run, point, number);
CREATE INDEX events_by_run ON events (run, kind);
CREATE INDEX jobs_by_state ON jobs (state, job);
COMMIT;
