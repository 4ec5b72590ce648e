// A plate with a hole. Mesh it with: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.7, 0.5, 0, 0.2};
BooleanDifference(3) = {Surface{1}; Delete;}{Surface{2}; Delete;};
Physical Surface("plate") = {3};
Physical Curve("left") = Curve In BoundingBox{-0.1, -0.1, -0.1, 0.1, 1.1, 0.1};
Physical Curve("right") = Curve In BoundingBox{1.9, -0.1, -0.1, 2.1, 1.1, 0.1};
Physical Curve("hole") = Curve In BoundingBox{0.4, 0.2, -0.1, 1, 0.8, 0.1};
Mesh.MeshSizeMax = 0.09;
Mesh.MeshSizeFromCurvature = 24;
