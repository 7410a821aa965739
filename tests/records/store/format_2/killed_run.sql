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
INSERT INTO "bursts" VALUES(1,0,0,1,'search',0.9752,0.6124,0.44,1.79787926149014401435e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(1,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79787926149271464352e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(1,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79787926149479866024e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(1,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79787926149840807913e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(1,4,0,5,'search',3.0169999999999985718e+00,3.11799999999999855049e-01,0.0,1.7978792615024125576e+09,0.2438,80,8);
INSERT INTO "bursts" VALUES(1,5,0,6,'search',3.69659999999999788755e+00,6.02399999999999380406e-01,0.0,1797879261.50593,0.2531,40,28);
INSERT INTO "bursts" VALUES(1,6,0,7,'stage',5.06520999999999865792e+00,2.13482000000000038397e+00,0.0,1.79787926151323914532e+09,0.2465,437,104);
INSERT INTO "bursts" VALUES(1,7,0,8,'stage',7.19423999999999796983e+00,2.12324,0.0,1.79787926151908588408e+09,0.2565,434,404);
INSERT INTO "bursts" VALUES(1,8,0,9,'shape',8.55512999999999834699e+00,5.98539999999999849933e-01,0.0,1.79787926152581191063e+09,0.1895,39,0);
INSERT INTO "bursts" VALUES(1,9,1,10,'search',9.60559999999999902797e+00,6.124000000000009436e-01,4.3999999999999950262e-01,1.79787926153814291954e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(1,10,1,11,'search',10.208,6.02400000000001156763e-01,0.0,1.79787926154033684731e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(1,11,1,12,'search',1.08104000000000013416e+01,6.02400000000001156763e-01,0.0,1.79787926154314923283e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(1,12,1,13,'search',1.14128000000000024978e+01,6.02400000000001156763e-01,0.0,1.797879261546412468e+09,0.2438,40,6);
INSERT INTO "bursts" VALUES(1,13,1,14,'search',1.16474000000000010857e+01,3.11799999999999855049e-01,0.0,1.79787926154978680614e+09,0.2438,80,8);
INSERT INTO "bursts" VALUES(1,14,1,15,'search',1.232700000000000351e+01,6.02400000000001156763e-01,0.0,1.79787926155355882651e+09,0.2531,40,28);
INSERT INTO "bursts" VALUES(1,15,1,16,'stage',1.36994700000000033666e+01,2.1425400000000003331e+00,0.0,1.79787926156224274641e+09,0.2469,439,101);
INSERT INTO "bursts" VALUES(1,16,1,17,'stage',1.58362200000000044042e+01,2.13096000000000174168e+00,0.0,1.79787926156860041618e+09,0.2563,436,401);
INSERT INTO "bursts" VALUES(1,17,1,18,'shape',1.72009700000000052e+01,5.98539999999999849933e-01,0.0,1.7978792615743405819e+09,0.1929,39,0);
INSERT INTO "bursts" VALUES(1,18,2,19,'stage',1.78014400000000030388e+01,6.02399999999999380406e-01,0.0,1.7978792615865504742e+09,0.2469,40,8);
INSERT INTO "bursts" VALUES(1,19,2,19,'stage',1.8784880000000004685e+01,1.80948000000000064346e+00,0.0,1.79787926158857488631e+09,0.2469,468,115);
INSERT INTO "bursts" VALUES(1,20,2,19,'shape',2.05221200000000045813e+01,1.21999999999999886313e+00,0.0,1.79787926159035515785e+09,0.2416,200,23);
INSERT INTO "bursts" VALUES(1,21,2,19,'stage',2.23365600000000021898e+01,2.40888,0.0,1.79787926159196090694e+09,0.2565,508,477);
INSERT INTO "bursts" VALUES(1,22,3,20,'stage',2.4292200000000004679e+01,6.124000000000009436e-01,4.40000000000001278976e-01,1.79787926160479831702e+09,0.2464,40,9);
INSERT INTO "bursts" VALUES(1,23,3,20,'stage',2.52756400000000063248e+01,1.80948000000000064346e+00,0.0,1.79787926160672116276e+09,0.2464,468,112);
INSERT INTO "bursts" VALUES(1,24,3,20,'shape',2.70128800000000062202e+01,1.21999999999999886313e+00,0.0,1.79787926160872817043e+09,0.2408,200,20);
INSERT INTO "bursts" VALUES(1,25,3,20,'stage',2.88273200000000038309e+01,2.40888,0.0,1.79787926161037659648e+09,0.2565,508,480);
INSERT INTO "bursts" VALUES(2,0,0,1,'search',0.9752,0.6124,0.44,1.79787926196073341369e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(2,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79787926196355223656e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(2,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79787926196659708028e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(2,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79787926197033572192e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(2,4,0,5,'search',3.0169999999999985718e+00,3.11799999999999855049e-01,0.0,1.79787926197381281857e+09,0.2438,80,8);
INSERT INTO "bursts" VALUES(2,5,0,6,'search',3.69659999999999788755e+00,6.02399999999999380406e-01,0.0,1.79787926197740650178e+09,0.2531,40,29);
INSERT INTO "bursts" VALUES(2,6,0,7,'stage',5.06520999999999865792e+00,2.13482000000000038397e+00,0.0,1.79787926198683643344e+09,0.2464,437,103);
INSERT INTO "bursts" VALUES(2,7,0,8,'stage',7.19423999999999796983e+00,2.12324,0.0,1.79787926200185155861e+09,0.2561,434,400);
INSERT INTO "bursts" VALUES(2,8,0,9,'shape',8.55512999999999834699e+00,5.98539999999999849933e-01,0.0,1.79787926200959825512e+09,0.1902,39,0);
INSERT INTO "bursts" VALUES(3,0,0,1,'search',0.9752,0.6124,0.44,1.79787926375158834454e+09,0.225,40,0);
INSERT INTO "bursts" VALUES(3,1,0,2,'search',1.5776,6.02399999999999824495e-01,0.0,1.79787926375426268576e+09,0.3,40,40);
INSERT INTO "bursts" VALUES(3,2,0,3,'search',2.17999999999999927169e+00,6.02399999999999380406e-01,0.0,1.79787926375647926328e+09,0.2625,40,40);
INSERT INTO "bursts" VALUES(3,3,0,4,'search',2.7823999999999986521e+00,6.02399999999999380406e-01,0.0,1.79787926375871801379e+09,0.2438,40,8);
INSERT INTO "bursts" VALUES(3,4,0,5,'search',3.0169999999999985718e+00,3.11799999999999855049e-01,0.0,1.79787926376083803184e+09,0.2438,80,8);
INSERT INTO "bursts" VALUES(3,5,0,6,'search',3.69659999999999788755e+00,6.02399999999999380406e-01,0.0,1.79787926376321768764e+09,0.2531,40,28);
INSERT INTO "bursts" VALUES(3,6,0,7,'stage',5.17135999999999818044e+00,2.34712000000000031718e+00,0.0,1.7978792637695245743e+09,0.2465,492,116);
INSERT INTO "bursts" VALUES(3,7,0,7,'stage',7.07154999999999667181e+00,1.89825999999999872613e+00,0.0,1.79787926377152800557e+09,0.2465,491,122);
INSERT INTO "bursts" VALUES(3,8,0,7,'shape',8.61192999999999742044e+00,7.37500000000000710542e-01,0.0,1797879263.77351,0.1868,75,0);
INSERT INTO "bursts" VALUES(3,9,0,7,'shape',9.27994999999999770068e+00,5.98539999999999849933e-01,0.0,1.79787926377545595165e+09,0.2693,39,39);
INSERT INTO "bursts" VALUES(3,10,0,7,'stage',1.07527799999999977846e+01,2.34712000000000031718e+00,0.0,1.79787926377975940703e+09,0.2565,492,458);
INSERT INTO "bursts" VALUES(3,11,0,7,'stage',1.26529699999999980521e+01,1.89826000000000050249e+00,0.0,1.79787926378133749959e+09,0.2565,491,455);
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
INSERT INTO "jobs" VALUES(1,'d3af595126474871919245b0f26438e1','killed','started','',1.79787926370993828778e+09,3,'{"name": "killed", "sweep": null, "stop": {"information": 2000}}');
INSERT INTO "jobs" VALUES(2,'f1fac0c364364d13ace0fc8d939c203c','waiting','queued','',1.79787926372158980365e+09,NULL,'{"name": "waiting", "sweep": null}');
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
INSERT INTO "points" VALUES(1,0,0.0,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":229.23255508887547,"b":-57.81554256095372,"midpoint":0.25061461980432304,"width":0.01345533042357161,"a_error":10.781530352508211,"b_error":2.7279240649832404,"midpoint_error":0.00025131043281061296,"width_error":0.0006328466447905706,"correlation":-0.4413423404892399,"information":411.29423386243565,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1190,"stages":9,"instrument_time":8.630399999999998,"warnings":[],"at":{"source":0.0,"polarity":1.0},"pulse":{"period":0.00386,"width":0.0001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":0,"value":0.0,"read":{"source":0.0},"began":0.0,"wall_time":1797879261.490144,"searched":true}',0,0,9,'[]','[]','{}');
INSERT INTO "points" VALUES(1,1,0.0,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":241.29992056474023,"b":-60.91746608580648,"midpoint":0.25093648196613944,"width":0.012782431777605428,"a_error":11.476547852790137,"b_error":2.9057492576045734,"midpoint_error":0.00023703282173299215,"width_error":0.000607949599102148,"correlation":-0.44431237026326503,"information":410.3309839450031,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1194,"stages":9,"instrument_time":8.645840000000005,"warnings":[],"at":{"source":0.0,"polarity":-1.0},"pulse":{"period":0.00386,"width":0.0001,"polarity":"negative","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":1,"value":0.0,"read":{"source":0.0},"began":8.6304,"wall_time":1797879261.538143,"searched":true}',9,9,18,'[]','[]','{}');
INSERT INTO "points" VALUES(1,2,0.025,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":231.16516111571568,"b":-58.27919959889194,"midpoint":0.25052515006498144,"width":0.013342840061510937,"a_error":9.881305053474867,"b_error":2.4986907709674053,"midpoint_error":0.0002353217182217505,"width_error":0.0005703483703650166,"correlation":-0.41703847490491375,"information":473.1653295173917,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1216,"stages":1,"instrument_time":6.040760000000002,"warnings":[],"at":{"source":0.025,"polarity":-1.0},"pulse":{"period":0.00386,"width":0.0001,"polarity":"negative","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":2,"value":0.025,"read":{"source":0.025},"began":17.27624,"wall_time":1797879261.5865505,"searched":false}',18,18,22,'[]','[]','{}');
INSERT INTO "points" VALUES(1,3,0.025,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":227.40792139806692,"b":-57.276407595385415,"midpoint":0.25025467153884073,"width":0.01356329081941391,"a_error":9.602114747810905,"b_error":2.4263759240352383,"midpoint_error":0.00024341417535901977,"width_error":0.0005726989368060318,"correlation":-0.41330546516514927,"information":469.85429577044727,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1216,"stages":1,"instrument_time":6.490760000000005,"warnings":[],"at":{"source":0.025,"polarity":1.0},"pulse":{"period":0.00386,"width":0.0001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":3,"value":0.025,"read":{"source":0.025},"began":23.317,"wall_time":1797879261.6047983,"searched":false}',22,22,26,'[]','[]','{}');
INSERT INTO "points" VALUES(2,0,0.01,'{"outcome":"completed","reason":"the target was reached","estimate":{"link":"cloglog","a":232.58636987606326,"b":-58.6283194279311,"midpoint":0.25049536023282454,"width":0.013261309225488857,"a_error":11.070597008616408,"b_error":2.7989832852910523,"midpoint_error":0.00024546733848610625,"width_error":0.0006312090012852606,"correlation":-0.4445933560830663,"information":410.8250365088246,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1190,"stages":9,"instrument_time":8.630399999999998,"warnings":[],"at":{"gate":0.01},"pulse":{"period":0.00386,"width":0.00005,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":0,"value":0.01,"read":{},"began":0.0,"wall_time":1797879261.9607334,"searched":true}',0,0,9,'[]','[]','{"pulse": {"width": "50 us"}, "at": {"gate": 0.01}}');
INSERT INTO "points" VALUES(3,0,NULL,'{"outcome":"running","reason":"","estimate":{"link":"cloglog","a":226.94237029030015,"b":-57.22998183017602,"midpoint":0.25056347493355136,"width":0.013591114645603194,"a_error":28.50807156577115,"b_error":7.039888097967329,"midpoint_error":0.0005271111417392244,"width_error":0.0017072901304407357,"correlation":0.8647910680317372,"information":132.52938486162714,"wander":0.0,"missed_counts":0.0,"missed_counts_error":0.0,"false_counts":0.0,"false_counts_error":0.0,"width_borrowed":false},"pulses":1377,"stages":7,"instrument_time":9.355219999999997,"warnings":[],"at":{},"pulse":{"period":0.00386,"width":0.0001,"polarity":"positive","hold_level":0.0,"hold_time":0.0},"model_free":null,"point":0,"value":null,"read":{},"began":0.0,"wall_time":1797879263.7515883,"searched":true}',0,0,NULL,'[]','[]','{}');
CREATE TABLE provenance (
    run INTEGER PRIMARY KEY REFERENCES runs,
    config TEXT NOT NULL,              -- JSON
    identities TEXT NOT NULL,          -- JSON
    software_version TEXT NOT NULL,
    seed INTEGER
);
INSERT INTO "provenance" VALUES(1,'{"name": "both", "notes": "", "at": {}, "pulse": {"period": 0.00386, "width": 0.0001, "polarity": "both", "hold_level": 0.0, "hold_time": 0.0}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true, "aim": "curve"}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:13816", "control": "tcp://127.0.0.1:13817", "client_keys": [], "encrypt_status": true, "notify": []}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "options": {}, "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "sweep": {"parameter": "source", "unit": "V", "values": [0.0, 0.025], "resource": "TCPIP0::127.0.0.1::5027::SOCKET", "set_command": "SOUR:VOLT {value}", "read_command": "SOUR:VOLT?", "minimum": -2.0, "maximum": 2.0, "max_step": 0.05, "step_time": 0.0, "arrival_time": 0.0, "settling_time": 0.0, "max_dead_points": 8}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "command_time": 0.0, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "heating": 0.0, "cooling_time": 0.001, "asymmetry": 0.0, "detection_time": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "source_resolution": 0.0, "source_lag": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1", "source": "jjswitch,Simulated source,0,1.0"}','0.2.0',1);
INSERT INTO "provenance" VALUES(2,'{"name": "meter", "notes": "", "at": {}, "pulse": {"period": 0.00386, "width": 0.0001, "polarity": "positive", "hold_level": 0.0, "hold_time": 0.0}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true, "aim": "curve"}, "stop": {"information": 400.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:13816", "control": "tcp://127.0.0.1:13817", "client_keys": [], "encrypt_status": true, "notify": []}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "options": {}, "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "command_time": 0.0, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "heating": 0.0, "cooling_time": 0.001, "asymmetry": 0.0, "detection_time": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "source_resolution": 0.0, "source_lag": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1"}','0.2.0',1);
INSERT INTO "provenance" VALUES(3,'{"name": "killed", "notes": "", "at": {}, "pulse": {"period": 0.00386, "width": 0.0001, "polarity": "positive", "hold_level": 0.0, "hold_time": 0.0}, "search": {"low": 0.15, "high": 0.3}, "design": {"link": "cloglog", "stage_size": "cost-efficient", "interleave": true, "shape_check": true, "aim": "curve"}, "stop": {"information": 2000.0}, "daemon": {"data": "data", "status": "tcp://127.0.0.1:13816", "control": "tcp://127.0.0.1:13817", "client_keys": [], "encrypt_status": true, "notify": []}, "visa": {"backend": "sim", "timeout": 2.0}, "generator": {"model": "33500", "resource": "TCPIP0::127.0.0.1::5025::SOCKET", "max_height": 0.4, "bias_resistance": 1000000.0, "settling_time": 0.005}, "counter": {"model": "53220A", "resource": "TCPIP0::127.0.0.1::5026::SOCKET", "options": {}, "threshold": 0.5, "impedance": 1000000.0, "slope": "positive", "arm_time": 0.002, "tail_time": 0.001}, "recovery": {"retries": 8, "first_wait": 0.2, "longest_wait": 15.0}, "sweep": {"parameter": "source", "unit": "V", "resource": "TCPIP0::127.0.0.1::5027::SOCKET", "set_command": "SOUR:VOLT {value}", "read_command": "SOUR:VOLT?", "minimum": -2.0, "maximum": 2.0, "max_step": 0.05, "step_time": 0.0, "arrival_time": 0.0, "settling_time": 0.0, "max_dead_points": 8}, "simulator": {"speed": "max", "seed": 1, "midpoint": 0.25085, "width": 0.01284, "link": "cloglog", "setting_time": 0.44, "command_time": 0.0, "wander": 0.0, "wander_time": 60.0, "drift": 0.0, "missed_counts": 0.0, "false_counts": 0.0, "heating": 0.0, "cooling_time": 0.001, "asymmetry": 0.0, "detection_time": 0.0, "second_step": 0.0, "second_weight": 0.5, "modulation": 0.2, "jump_at": [], "jump_size": 0.0, "source_resolution": 0.0, "source_lag": 0.0, "fault_rate": 0.0, "faults": []}}','{"generator": "Agilent Technologies,33522B,SIM0000001,5.00-1.19-2.00-58-00", "counter": "AGILENT TECHNOLOGIES,53220A,SIM0000002,1.00-1.00-01-1", "source": "jjswitch,Simulated source,0,1.0"}','0.2.0',1);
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
INSERT INTO "runs" VALUES(1,'both','',1.79787926143634223937e+09,1,1000000.0,'{"parameter":"source","unit":"V","count":4,"name":"source"}','completed','4 of 4 points have an estimate','[]',4816,20,2.98077600000000053626e+01,'[{"parameter": "source", "unit": "V", "count": 2, "name": "source"}, {"parameter": "pulse.polarity", "unit": "", "count": 2, "name": "polarity"}]');
INSERT INTO "runs" VALUES(2,'meter','',1.79787926193839359286e+09,1,1000000.0,'{"parameter":"meter","unit":"","count":1,"name":"gate"}','completed','1 of 1 points have an estimate','[]',1190,9,8.630399999999998073e+00,'[{"parameter": "meter", "unit": "", "count": 1, "name": "gate"}]');
INSERT INTO "runs" VALUES(3,'killed','',1.79787926372704815868e+09,1,1000000.0,NULL,NULL,'','[]',2360,7,1.36005999999999982463e+01,'[]');
CREATE INDEX bursts_by_point ON bursts (run, point, number);
CREATE INDEX events_by_run ON events (run, kind);
CREATE INDEX jobs_by_state ON jobs (state, job);
COMMIT;
