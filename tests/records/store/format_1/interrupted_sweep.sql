PRAGMA journal_mode = WAL;
PRAGMA application_id = 1246384983;
PRAGMA user_version = 1;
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
INSERT INTO "bursts" VALUES(1,0,0,1,'search',0.9752,0.6124,0.44,1.79783418424857854844e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(1,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79783418425263047217e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(1,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79783418425625181194e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(1,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79783418425986242289e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(1,4,0,5,'search',3.3847999999999980325e+00,6.02399999999999380406e-01,0.0,1.79783418426343202592e+09,0.2531,40,29);
INSERT INTO "bursts" VALUES(1,5,0,6,'stage',4.86341999999999785586e+00,2.35484000000000026631e+00,0.0,1.79783418427251482016e+09,0.245,494,77);
INSERT INTO "bursts" VALUES(1,6,0,6,'stage',7.21825999999999812217e+00,2.35484000000000026631e+00,0.0,1.79783418428004908564e+09,0.2566,494,468);
INSERT INTO "bursts" VALUES(2,0,0,1,'search',0.9752,0.6124,0.44,1.7978341846131188869e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(2,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79783418461844897266e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(2,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79783418462362885479e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(2,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79783418462762498851e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(2,4,0,5,'search',3.3847999999999980325e+00,6.02399999999999380406e-01,0.0,1797834184.63158,0.2531,40,29);
INSERT INTO "bursts" VALUES(2,5,0,6,'stage',4.86341999999999785586e+00,2.35484000000000026631e+00,0.0,1.79783418464091014859e+09,0.245,494,77);
INSERT INTO "bursts" VALUES(2,6,0,6,'stage',7.21825999999999812217e+00,2.35484000000000026631e+00,0.0,1.79783418464527583119e+09,0.2566,494,468);
INSERT INTO "bursts" VALUES(2,7,1,7,'stage',8.69688,6.02400000000001156763e-01,0.0,1.79783418466317081456e+09,0.2466,40,12);
INSERT INTO "bursts" VALUES(2,8,1,7,'stage',9.70734,1.86352000000000117552e+00,0.0,1.79783418467450642583e+09,0.2466,482,133);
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
INSERT INTO "jobs" VALUES(1,'first','waiting','queued','',1.79783418471768546105e+09,NULL,'{"name": "waiting"}');
CREATE TABLE points (
    run INTEGER NOT NULL REFERENCES runs,
    point INTEGER NOT NULL,
    value REAL,
    result TEXT NOT NULL,              -- JSON
    first_burst INTEGER NOT NULL,      -- of its last attempt; any before were at a doubtful value
    fitted_from INTEGER NOT NULL,      -- the first burst behind the estimate
    fitted_to INTEGER,                 -- one past the last; NULL while more may come
    strays TEXT NOT NULL,              -- JSON; the bursts left out as outliers
    PRIMARY KEY (run, point)
);
INSERT INTO "points" VALUES(1,0,NULL,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":242.2511774028913,"b":-61.0810530092388,"midpoint":0.25062639835051015,"width":0.012732238520478657,"a_error":10.790228271451813,"b_error":2.735750006593192,"midpoint_error":0.0002554201520900225,"width_error":0.0005671128682031203,"correlation":-0.49952901860193566,"information":418.8391992245446,"wander":0.0},"pulses":1188,"stages":6,"instrument_time":8.171679999999999,"warnings":[],"point":0,"value":null,"began":0.0,"wall_time":1797834184.2485785,"searched":true}',0,0,7,'[]');
INSERT INTO "points" VALUES(2,0,0.0,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":242.2511774028913,"b":-61.0810530092388,"midpoint":0.25062639835051015,"width":0.012732238520478657,"a_error":10.790228271451813,"b_error":2.735750006593192,"midpoint_error":0.0002554201520900225,"width_error":0.0005671128682031203,"correlation":-0.49952901860193566,"information":418.8391992245446,"wander":0.0},"pulses":1188,"stages":6,"instrument_time":8.171679999999999,"warnings":[],"point":0,"value":0.0,"began":0.0,"wall_time":1797834184.613119,"searched":true}',0,0,7,'[]');
INSERT INTO "points" VALUES(2,1,0.05,'{"outcome":"interrupted","reason":"stopped by SIGINT","estimate":null,"pulses":522,"stages":1,"instrument_time":2.4659200000000006,"warnings":[],"point":1,"value":0.05,"began":8.17168,"wall_time":1797834184.6631708,"searched":false}',7,7,NULL,'[]');
CREATE TABLE provenance (
    run INTEGER PRIMARY KEY REFERENCES runs,
    config TEXT NOT NULL,              -- JSON
    identities TEXT NOT NULL,          -- JSON
    software_version TEXT NOT NULL,
    seed INTEGER
);
INSERT INTO "provenance" VALUES(1,'{"name": "curve", "notes": "", "pulse": {"period": 0.00386, "width": 0.0001}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*", "client_keys": [], "encrypt_status": true}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1"}','0.1.0',1);
INSERT INTO "provenance" VALUES(2,'{"name": "", "notes": "", "pulse": {"period": 0.00386, "width": 0.0001}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*", "client_keys": [], "encrypt_status": true}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "sweep": {"parameter": "source", "unit": "V", "values": [0.0, 0.05, 0.1], "resource": "TCPIP0::127.0.0.1::5027::SOCKET", "set_command": "SOUR:VOLT {value}", "read_command": "SOUR:VOLT?", "minimum": -2.0, "maximum": 2.0, "max_step": 0.05, "step_time": 0.0, "settling_time": 0.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1", "source": "jjswitch,Simulated source,0,1.0"}','0.1.0',1);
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
    instrument_time REAL NOT NULL DEFAULT 0
);
INSERT INTO "runs" VALUES(1,'curve','',1.79783418421959424022e+09,1,1000000.0,NULL,'completed','the target was reached','[]',1188,6,8.17167999999999850047e+00);
INSERT INTO "runs" VALUES(2,'','',1.79783418458772683147e+09,1,1000000.0,'{"parameter":"source","unit":"V","count":3}','interrupted','stopped by SIGINT','[]',1710,7,10.6376);
CREATE INDEX bursts_by_point ON bursts (run, point, number);
CREATE INDEX events_by_run ON events (run, kind);
CREATE INDEX jobs_by_state ON jobs (state, job);
COMMIT;
