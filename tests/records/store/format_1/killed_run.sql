-- Written by the release that has format 1. It must never be remade.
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
INSERT INTO "bursts" VALUES(1,0,0,1,'search',0.9752,0.6124,0.44,1797846853.99676,0.225,40,0);
INSERT INTO "bursts" VALUES(1,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79784685400122857092e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(1,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79784685400497150418e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(1,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79784685400847101216e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(1,4,0,5,'search',3.3847999999999980325e+00,6.02399999999999380406e-01,0.0,1.79784685401186132428e+09,0.2531,40,29);
INSERT INTO "bursts" VALUES(1,5,0,6,'stage',4.86341999999999785586e+00,2.35484000000000026631e+00,0.0,1.79784685402225923533e+09,0.245,494,77);
INSERT INTO "bursts" VALUES(1,6,0,6,'stage',7.21825999999999812217e+00,2.35484000000000026631e+00,0.0,1.79784685402577877047e+09,0.2566,494,468);
INSERT INTO "bursts" VALUES(2,0,0,1,'search',0.9752,0.6124,0.44,1.79784685438300824164e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(2,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79784685438977694504e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(2,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79784685439520430568e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(2,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79784685440032911303e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(2,4,0,5,'search',3.3847999999999980325e+00,6.02399999999999380406e-01,0.0,1.79784685440453124048e+09,0.2531,40,29);
INSERT INTO "bursts" VALUES(2,5,0,6,'stage',4.86341999999999785586e+00,2.35484000000000026631e+00,0.0,1.79784685442192769047e+09,0.245,494,77);
INSERT INTO "bursts" VALUES(2,6,0,6,'stage',7.21825999999999812217e+00,2.35484000000000026631e+00,0.0,1.79784685442563509942e+09,0.2566,494,468);
INSERT INTO "bursts" VALUES(2,7,1,7,'stage',8.69688,6.02400000000001156763e-01,0.0,1.79784685443904495238e+09,0.2466,40,10);
INSERT INTO "bursts" VALUES(2,8,1,7,'stage',9.70734,1.86352000000000117552e+00,0.0,1.79784685444594049454e+09,0.2466,482,110);
INSERT INTO "bursts" VALUES(2,9,1,7,'stage',11.58933,1.45546000000000042007e+00,0.0,1.79784685444989085194e+09,0.2562,261,246);
INSERT INTO "bursts" VALUES(2,10,1,7,'stage',1.25997900000000022662e+01,1.01046000000000013585e+00,0.0,1.79784685445296764372e+09,0.2562,261,244);
INSERT INTO "bursts" VALUES(2,11,2,8,'stage',1.36287200000000030541e+01,6.02400000000001156763e-01,0.0,1.79784685446849823e+09,0.2465,40,8);
INSERT INTO "bursts" VALUES(2,12,2,8,'stage',1.46391800000000014136e+01,1.86351999999999939916e+00,0.0,1.79784685447276544566e+09,0.2465,482,143);
INSERT INTO "bursts" VALUES(2,13,2,8,'stage',1.65211699999999979122e+01,1.45545999999999686735e+00,0.0,1.7978468544770519733e+09,0.256,261,253);
INSERT INTO "bursts" VALUES(2,14,2,8,'stage',17.53163,1.01046000000000191221e+00,0.0,1.79784685448082542412e+09,0.256,261,248);
INSERT INTO "bursts" VALUES(3,0,0,1,'search',0.9752,0.6124,0.44,1.79784685675324082377e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(3,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79784685675856399536e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(3,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79784685676365804671e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(3,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79784685676845169062e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(3,4,0,5,'search',3.3847999999999980325e+00,6.02399999999999380406e-01,0.0,1.79784685677322506906e+09,0.2531,40,29);
INSERT INTO "bursts" VALUES(3,5,0,6,'stage',4.49478999999999828673e+00,1.61758000000000023987e+00,0.0,1.79784685679428243637e+09,0.245,303,49);
INSERT INTO "bursts" VALUES(3,6,0,6,'stage',5.6673699999999982424e+00,1.17258,0.0,1.79784685680135893817e+09,0.245,303,51);
INSERT INTO "bursts" VALUES(3,7,0,6,'stage',7.28494999999999848228e+00,1.61758000000000023987e+00,0.0,1.79784685680997085568e+09,0.2566,303,292);
INSERT INTO "bursts" VALUES(3,8,0,6,'stage',8.45752999999999843794e+00,1.17258,0.0,1.79784685681394863126e+09,0.2566,303,281);
INSERT INTO "bursts" VALUES(3,9,0,7,'stage',9.82504,1.5624400000000004951e+00,0.0,1.79784685683785820002e+09,0.2566,404,404);
INSERT INTO "bursts" VALUES(3,10,0,7,'stage',11.12996,6.02400000000001156763e-01,0.0,1.79784685684619474415e+09,0.2429,40,40);
INSERT INTO "bursts" VALUES(3,11,0,8,'search',1.17323600000000016763e+01,6.02400000000001156763e-01,0.0,1.79784685687395572655e+09,0.225,40,40);
INSERT INTO "bursts" VALUES(3,12,0,9,'search',1.23347600000000028335e+01,6.02400000000001156763e-01,0.0,1797846856.88185,0.15,40,0);
INSERT INTO "bursts" VALUES(3,13,0,10,'search',1.29371600000000039896e+01,6.02400000000001156763e-01,0.0,1.79784685688997054094e+09,0.1875,40,1);
INSERT INTO "bursts" VALUES(3,14,0,11,'search',1.35395600000000051468e+01,6.02400000000001156763e-01,0.0,1.79784685689790964127e+09,0.2062,40,40);
INSERT INTO "bursts" VALUES(3,15,0,12,'search',1.41419600000000063029e+01,6.02400000000001156763e-01,0.0,1.79784685690565443037e+09,0.1968,40,10);
INSERT INTO "bursts" VALUES(3,16,0,13,'search',1.47443600000000074601e+01,6.02400000000001156763e-01,0.0,1.79784685691380167007e+09,0.2015,40,28);
INSERT INTO "bursts" VALUES(3,17,0,14,'stage',1.6143850000000011136e+01,2.19658000000000264151e+00,0.0,1.79784685694717359539e+09,0.1965,453,112);
INSERT INTO "bursts" VALUES(3,18,0,14,'stage',1.78935000000000101749e+01,1.74772000000000105046e+00,0.0,1.79784685695413613314e+09,0.1965,452,117);
INSERT INTO "bursts" VALUES(3,19,0,14,'stage',2.00881500000000130508e+01,2.19658000000000086515e+00,0.0,1.79784685696632266045e+09,0.2039,453,371);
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
INSERT INTO "jobs" VALUES(1,'r1','waiting','queued','',1790000000.0,NULL,'{"name": "waiting", "sweep": null}');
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
INSERT INTO "points" VALUES(1,0,NULL,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":242.2511774028913,"b":-61.0810530092388,"midpoint":0.25062639835051015,"width":0.012732238520478657,"a_error":10.790228271451813,"b_error":2.735750006593192,"midpoint_error":0.0002554201520900225,"width_error":0.0005671128682031203,"correlation":-0.49952901860193566,"information":418.8391992245446,"wander":0.0},"pulses":1188,"stages":6,"instrument_time":8.171679999999999,"warnings":[],"point":0,"value":null,"began":0.0,"wall_time":1797846853.99676,"searched":true}',0,0,7,'[]');
INSERT INTO "points" VALUES(2,0,0.0,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":242.2511774028913,"b":-61.0810530092388,"midpoint":0.25062639835051015,"width":0.012732238520478657,"a_error":10.790228271451813,"b_error":2.735750006593192,"midpoint_error":0.0002554201520900225,"width_error":0.0005671128682031203,"correlation":-0.49952901860193566,"information":418.8391992245446,"wander":0.0},"pulses":1188,"stages":6,"instrument_time":8.171679999999999,"warnings":[],"point":0,"value":0.0,"began":0.0,"wall_time":1797846854.3830082,"searched":true}',0,0,7,'[]');
INSERT INTO "points" VALUES(2,1,0.025,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":246.7857563641076,"b":-62.19977706398258,"midpoint":0.25055442848238024,"width":0.012498289277318254,"a_error":11.479195605994052,"b_error":2.9072671836963297,"midpoint_error":0.00024098764298101082,"width_error":0.0005813557049174193,"correlation":-0.5154868807343881,"information":421.85665874397534,"wander":0.0},"pulses":1044,"stages":1,"instrument_time":4.931840000000001,"warnings":[],"point":1,"value":0.025,"began":8.17168,"wall_time":1797846854.439045,"searched":false}',7,7,11,'[]');
INSERT INTO "points" VALUES(2,2,0.05,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":235.97461117082108,"b":-59.24225020918099,"midpoint":0.24950030427629102,"width":0.01307089672595166,"a_error":11.097097559910377,"b_error":2.7993419530786032,"midpoint_error":0.0002532661289281562,"width_error":0.0006146806024754855,"correlation":-0.5042627716197544,"information":412.0271768496604,"wander":0.0},"pulses":1044,"stages":1,"instrument_time":4.931840000000001,"warnings":[],"point":2,"value":0.05,"began":13.10352,"wall_time":1797846854.4684982,"searched":false}',11,11,15,'[]');
INSERT INTO "points" VALUES(3,0,NULL,'{"outcome":"running","reason":"","estimate":{"link":"cloglog","a":244.92856202388867,"b":-49.36775520296111,"midpoint":0.20006340574359066,"width":0.012593058755881521,"a_error":11.246349499680667,"b_error":2.2583713123493547,"midpoint_error":0.0001740614110702695,"width_error":0.000578233664822007,"correlation":-0.18765130496131147,"information":520.0800628821335,"wander":0.0},"pulses":3454,"stages":14,"instrument_time":20.96244000000001,"warnings":[{"code":"moved","message":"The curve jumped, 11 s into the measurement, and was sought anew. Bursts from before and after are all kept, but never fitted together."}],"point":0,"value":null,"began":0.0,"wall_time":1797846856.7532408,"searched":true}',0,11,NULL,'[]');
CREATE TABLE provenance (
    run INTEGER PRIMARY KEY REFERENCES runs,
    config TEXT NOT NULL,              -- JSON
    identities TEXT NOT NULL,          -- JSON
    software_version TEXT NOT NULL,
    seed INTEGER
);
INSERT INTO "provenance" VALUES(1,'{"name": "curve", "notes": "cold", "pulse": {"period": 0.00386, "width": 0.0001}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*", "client_keys": [], "encrypt_status": true}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1"}','0.1.0',1);
INSERT INTO "provenance" VALUES(2,'{"name": "sweep", "notes": "", "pulse": {"period": 0.00386, "width": 0.0001}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*", "client_keys": [], "encrypt_status": true}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "sweep": {"parameter": "source", "unit": "V", "start": 0.0, "stop": 0.05, "points": 3, "resource": "TCPIP0::127.0.0.1::5027::SOCKET", "set_command": "SOUR:VOLT {value}", "read_command": "SOUR:VOLT?", "minimum": -2.0, "maximum": 2.0, "max_step": 0.05, "step_time": 0.0, "settling_time": 0.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1", "source": "jjswitch,Simulated source,0,1.0"}','0.1.0',1);
INSERT INTO "provenance" VALUES(3,'{"name": "killed", "notes": "", "pulse": {"period": 0.00386, "width": 0.0001}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true}, "stop": {"information": 3000.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:*", "control": "tcp://127.0.0.1:*", "client_keys": [], "encrypt_status": true}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1"}','0.1.0',1);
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
INSERT INTO "runs" VALUES(1,'curve','cold',1.79784685395991754536e+09,1,1000000.0,NULL,'completed','the target was reached','[]',1188,6,8.17167999999999850047e+00);
INSERT INTO "runs" VALUES(2,'sweep','',1.79784685434018659585e+09,1,1000000.0,'{"parameter":"source","unit":"V","count":3}','completed','3 of 3 points have an estimate','[]',3276,8,18.03536);
INSERT INTO "runs" VALUES(3,'killed','',1.79784685671417903901e+09,1,1000000.0,NULL,NULL,'','[]',3454,14,2.09624400000000115089e+01);
CREATE INDEX bursts_by_point ON bursts (run, point, number);
CREATE INDEX events_by_run ON events (run, kind);
CREATE INDEX jobs_by_state ON jobs (state, job);
COMMIT;
