// A concrete floor that runs through a wall's insulation and on as a balcony. Lengths in metres.
// The mesh is made by: gmsh -2 -format msh22 thermal_bridge.geo
Mesh.MeshSizeMax = 0.25;

// Clockwise round the outline, from the floor's end in the room.
Point(1) = {-1, 0.2, 0};   Point(2) = {0, 0.2, 0};   Point(3) = {0, 1, 0};
Point(4) = {0.25, 1, 0};   Point(5) = {0.4, 1, 0};   Point(6) = {0.4, 0.2, 0};
Point(7) = {1.2, 0.2, 0};  Point(8) = {1.2, 0, 0};   Point(9) = {0.4, 0, 0};
Point(10) = {0.4, -0.8, 0};  Point(11) = {0.25, -0.8, 0};  Point(12) = {0, -0.8, 0};
Point(13) = {0, 0, 0};     Point(14) = {-1, 0, 0};
For i In {1:14}
  Line(i) = {i, i % 14 + 1};
EndFor

// Where brick, insulation and concrete meet.
Point(15) = {0.25, 0.2, 0};  Point(16) = {0.25, 0, 0};
Line(15) = {2, 15};  Line(16) = {15, 6};   Line(17) = {15, 4};
Line(18) = {9, 16};  Line(19) = {16, 13};  Line(20) = {16, 11};

Curve Loop(1) = {1, 15, 16, 6, 7, 8, 18, 19, 13, 14};
Curve Loop(2) = {2, 3, -17, -15};  Curve Loop(3) = {20, 11, 12, -19};
Curve Loop(4) = {17, 4, 5, -16};   Curve Loop(5) = {9, 10, -20, -18};
For i In {1:5}
  Plane Surface(i) = {i};
EndFor

Physical Surface("concrete", 1) = {1};
Physical Surface("brick", 2) = {2, 3};
Physical Surface("insulation", 3) = {4, 5};
Physical Curve("inside", 4) = {1, 2, 12, 13};
Physical Curve("outside", 5) = {5:9};
